// Package config reads the configuration file strictly. Each problem names the
// file, the line, the key and how to fix it.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/ingest"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/internal/local/gpsd"
	"github.com/tinyipfix/concentrator/internal/local/sensor"
	"github.com/tinyipfix/concentrator/internal/status/web"
	"github.com/tinyipfix/concentrator/internal/util/textfile"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	maxFileSize = 4 * buffer.MiB
	maxNameSize = 32
	// lookBack is how many lines before the one in a YAML error the real fault may begin.
	lookBack = 8
)

var topKeys = []string{
	"node", "listen", "buffer", "upstreams", "elements", "element_files", "meters", "rules", "groups", "aggregate",
	"sensors", "location", "limits", "admin", "log",
}

// Config is a checked configuration, with defaults filled in and paths absolute.
type Config struct {
	Node       Node
	Listeners  []Listener
	Buffer     Buffer
	Upstreams  []Upstream
	Catalogue  *reading.Catalogue
	Meters     []collect.Rule
	Named      []NamedMeter
	Rules      []policy.Rule
	Aggregates []Aggregate
	Location   *gpsd.Config
	Sensors    []sensor.Config
	Limits     Limits
	Admin      Admin
	Log        Log
}

// Node describes this node.
type Node struct {
	// Name is empty if the buffer's identity is used as the name.
	Name string
	// ID is the meter ID of the node's own readings, or 0 for a hash.
	ID reading.MeterID
	// Announce is how often meters are announced, or 0 for never.
	Announce time.Duration
	Clock    clock.Mode
	// Enterprise is the number that the concentrator's own elements go under.
	Enterprise reading.Enterprise
}

// Buffer describes the ring.
type Buffer struct {
	Path string
	buffer.Options
	CommitInterval time.Duration
	// InRAM says that the file is on tmpfs, and TrustRAM that it may still tell
	// children that their readings are stored.
	InRAM, TrustRAM bool
	// StateFile, if set, keeps the identity and the templates outside the buffer.
	StateFile string
}

// Limits bounds what senders can make a node keep.
type Limits struct {
	collect.Limits
	// Sessions and Handshakes are per listener.
	Children, Sessions, Handshakes int
	// Windows bounds the open summaries, and Names the announced meters.
	Windows, Names int
}

// Admin says where a running node answers.
type Admin struct {
	Socket string
	// HTTP is a host and port, or empty for none.
	HTTP string
}

// LogFormat is how log lines look.
type LogFormat uint8

// The formats. LogAuto is text on a terminal and JSON otherwise.
const (
	LogAuto LogFormat = iota
	LogText
	LogJSON
)

// Log describes the log.
type Log struct {
	Level  zerolog.Level
	Format LogFormat
}

// Load reads a file.
func Load(path string) (*Config, error) {
	text, err := readFile(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// Peek is Load without the key files, which a command that only asks a running
// node neither needs nor may be able to read.
func Peek(path string) (*Config, error) {
	text, err := readFile(path)
	if err != nil {
		return nil, err
	}
	return read(&document{path: path, skipFiles: true}, text)
}

// Socket returns where the node of a config answers. A file that has been broken
// since the node started still tells that, unless the fault is in those keys.
func Socket(path string) (string, error) {
	text, err := readFile(path)
	if err != nil {
		return "", err
	}
	doc := &document{path: path}
	root, whole := doc.parse(text)
	if !whole { // The lines before the fault may still be YAML.
		lines := bytes.SplitAfter(text, []byte("\n"))
		end := min(doc.problems[0].line, len(lines))
		for least, ok := max(end-lookBack, 0), false; end > least && !ok; end-- {
			root, ok = doc.parse(bytes.Join(lines[:end-1], nil))
		}
	}
	top := root.section(topKeys...)
	bufferPath := top.get("buffer").section("path").get("path").file("")
	socket := top.get("admin").section("socket").get("socket").file(bufferPath + ".sock")
	if _, err := os.Lstat(socket); socket == ".sock" || !whole && err != nil {
		_, err := read(&document{path: path, skipFiles: true}, text)
		return "", err
	}
	return socket, nil
}

// readFile returns the text of a config file.
func readFile(path string) ([]byte, error) {
	text, err := textfile.Read(path, int64(maxFileSize))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no file %s; check the path, or start one from config.example.yaml", path)
	}
	return text, err
}

// Parse reads the text of the file at path.
func Parse(path string, text []byte) (*Config, error) { return read(&document{path: path}, text) }

func read(doc *document, text []byte) (*Config, error) {
	root, ok := doc.parse(text)
	if !ok {
		return nil, doc.err()
	}
	top := root.section(topKeys...)
	c := &Config{Node: readNode(top.get("node")), Buffer: readBuffer(top.get("buffer")), Log: readLog(top.get("log"))}
	c.Catalogue = readElements(top.get("elements"), top.get("element_files"), c.Node.Enterprise, ownElements(c.Node.Enterprise))
	c.Listeners = readListeners(top.get("listen"))
	c.Upstreams = readUpstreams(top.get("upstreams"), c)
	c.Meters, c.Named = readMeters(top.get("meters"), c.Catalogue)
	c.Rules = readRules(top.get("rules"), c.Catalogue)
	c.Aggregates = readAggregates(top.get("aggregate"), readGroups(top.get("groups")), c.Catalogue)
	c.Location = readLocation(top.get("location"), true)
	c.Sensors = readSensors(top.get("sensors"), c.Catalogue)
	c.Limits = readLimits(top.get("limits"), c.Buffer.MaxSize, c.Aggregates)
	c.Admin = readAdmin(top.get("admin"), c.Buffer.Path)
	if len(c.Listeners) == 0 && len(c.Sensors) == 0 && c.Location == nil && len(doc.problems) == 0 {
		top.get("listen").fail("there is nothing to collect from; add a sensor, or a listener: listen: [{url: 'udp://[::]:4739'}]")
	}
	if err := doc.err(); err != nil {
		return nil, err
	}
	return c, nil
}

// ownElements returns the elements of the records that a concentrator makes.
func ownElements(enterprise reading.Enterprise) []reading.Element {
	return slices.Concat(records.Elements(enterprise), location.Elements(enterprise), sensor.Elements(enterprise))
}

func readNode(v value) Node {
	s := v.section("name", "id", "clock", "enterprise", "announce")
	return Node{
		Name:       s.get("name").name("", maxNameSize),
		ID:         readInt[reading.MeterID](s.get("id"), 0, 1, math.MaxUint32),
		Announce:   s.get("announce").duration(day, 0, 30*day),
		Enterprise: readInt(s.get("enterprise"), reading.DefaultEnterprise, 1, math.MaxUint32),
		Clock: choice(s.get("clock"), clock.Auto, map[string]clock.Mode{
			"auto": clock.Auto, "system": clock.System, "parent": clock.Parent,
		}),
	}
}

func readBuffer(v value) Buffer {
	s := v.section("path", "max_size", "commit_interval", "overflow", "state_file", "trust_ram")
	s.get("path").require("buffer.db")
	b := Buffer{
		Path:           s.get("path").file(""),
		CommitInterval: s.get("commit_interval").duration(10*time.Second, time.Millisecond, time.Hour),
		StateFile:      s.get("state_file").file(""), TrustRAM: s.get("trust_ram").boolean(false),
	}
	b.Overflow = choice(s.get("overflow"), policy.EvictOldest, map[string]policy.Overflow{
		"oldest": policy.EvictOldest, "newest": policy.EvictNewest,
	})
	size, most := 64*buffer.MiB, 64*buffer.GiB
	if strconv.IntSize == 32 {
		most = 1000 * buffer.MiB // The whole file is mapped into memory.
	}
	if share, inRAM := defaultSizeInRAM(b.Path); inRAM {
		b.InRAM = true
		size = min(size, share)
	}
	b.MaxSize = s.get("max_size").size(size, buffer.MinSize, most)
	if info, err := os.Stat(b.Path); err == nil && info.IsDir() {
		s.get("path").fail("this is a folder; name a file in it, such as " + filepath.Join(b.Path, "buffer.db"))
	}
	if b.StateFile != "" && b.StateFile == b.Path {
		s.get("state_file").fail("this is the buffer's own file; choose a path on flash")
	}
	return b
}

func readAdmin(v value, bufferPath string) Admin {
	s := v.section("socket", "http")
	a := Admin{
		Socket: s.get("socket").file(bufferPath + ".sock"),
		HTTP:   strings.TrimSuffix(strings.TrimPrefix(s.get("http").str(), "http://"), "/"),
	}
	switch _, port, err := net.SplitHostPort(a.HTTP); {
	case a.HTTP == "":
	case !web.Built:
		s.get("http").fail("this is the lite build, which has no HTTP server; remove this, or install the full build")
	case err != nil || strings.Trim(port, "0123456789") != "" || port == "":
		s.get("http").fail("write HOST:PORT, such as 127.0.0.1:9739")
	}
	return a
}

// readLimits limits each kind of state to a share of the buffer, so that a full buffer
// holds mostly readings.
func readLimits(v value, bufferSize buffer.Size, aggregates []Aggregate) Limits {
	s := v.section("meters", "meters_per_address", "held", "children", "sessions", "handshakes")
	mostMeters := readInt(s.get("meters"), 20000, 1, 1000000)
	windowSize := buffer.Size(ingest.WindowSize)
	for _, a := range aggregates {
		windowSize = max(windowSize, buffer.Size(ingest.WindowSize+len(a.Fields)*ingest.WindowFieldSize))
	}
	mostChildren := int(min(bufferSize/32/link.StreamSize, 100000))
	l := Limits{
		Windows:    int(min(bufferSize/16/windowSize, 50000)),
		Names:      int(min(bufferSize/32/meters.EntrySize, 100000)),
		Children:   readInt(s.get("children"), min(1024, mostChildren), 1, mostChildren),
		Sessions:   readInt(s.get("sessions"), 1024, 1, 100000),
		Handshakes: readInt(s.get("handshakes"), 64, 1, 10000),
	}
	l.Limits = collect.Limits{
		Meters:           mostMeters,
		MetersPerAddress: readInt(s.get("meters_per_address"), max(mostMeters/2, 1), 1, math.MaxInt32),
		MeterBytes:       bufferSize / 12,
		HeldBytes:        s.get("held").size(min(512*buffer.KiB, bufferSize/32), 0, bufferSize/16),
	}
	return l
}

func readLog(v value) Log {
	s := v.section("level", "format")
	levels := []zerolog.Level{zerolog.DebugLevel, zerolog.InfoLevel, zerolog.WarnLevel, zerolog.ErrorLevel}
	return Log{
		Level:  choice(s.get("level"), zerolog.InfoLevel, byName(levels)),
		Format: choice(s.get("format"), LogAuto, map[string]LogFormat{"auto": LogAuto, "text": LogText, "json": LogJSON}),
	}
}
