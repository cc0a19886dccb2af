package decode

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"github.com/tinyipfix/concentrator/internal/tools/capture"
	"github.com/tinyipfix/concentrator/internal/util/printable"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// message is a datagram and its position in the input.
type message struct {
	capture.Datagram
	// number counts from 1 through all inputs.
	number int
	source *source
}

// source is one input. unit is what its Datagram.Line counts: "line", "packet", or ""
// if the number is not worth showing.
type source struct{ name, unit string }

func (m message) position() string {
	if m.source.unit == "" {
		return m.source.name
	}
	return fmt.Sprintf("%s, %s %d", m.source.name, m.source.unit, m.Line)
}

// load reads the arguments in order. With an error it also returns the messages
// that it could read.
func load(args []string, stdin io.Reader, o capture.Options) ([]message, error) {
	// The shell splits a message that was pasted without quotes into many arguments.
	if len(args) > 1 {
		if d, err := parseHexArgument(args[0]); err == nil && len(d[0].Data) < tinyipfix.MinHeaderSize && !exists(args[0]) {
			args = []string{strings.Join(args, " ")}
		}
	}
	var messages []message
	var errs []error
	for i, arg := range args {
		from := &source{name: fmt.Sprintf("argument %d", i+1)}
		datagrams, err := from.read(arg, stdin, o)
		errs = append(errs, err)
		for _, d := range datagrams {
			messages = append(messages, message{d, len(messages) + 1, from})
		}
	}
	return messages, errors.Join(errs...)
}

func (s *source) read(arg string, stdin io.Reader, o capture.Options) ([]capture.Datagram, error) {
	var raw []byte
	var err error
	switch {
	case arg == "-":
		s.name = "standard input"
		raw, err = capture.Load(stdin, s.name)
	case exists(arg):
		s.name = arg
		if !printable.Is(arg) {
			s.name = strconv.Quote(arg)
		}
		raw, err = capture.LoadFile(arg)
	default:
		datagrams, err := parseHexArgument(arg)
		switch {
		case err != nil && strings.ContainsAny(arg, "./"):
			return nil, fmt.Errorf("there is no file %q", arg)
		case err != nil:
			return nil, fmt.Errorf("%s is neither a file nor hex: %w", s.name, err)
		}
		return datagrams, nil
	}
	if err != nil {
		return nil, err
	}
	format := o.Format
	if format == "" || format == capture.Auto {
		format = capture.Detect(raw)
	}
	s.unit = map[capture.Format]string{capture.Hex: "line", capture.Pcap: "packet"}[format]
	datagrams, err := o.Parse(raw)
	if err != nil {
		err = fmt.Errorf("%s: %w", s.name, err)
	}
	return datagrams, err
}

func parseHexArgument(arg string) ([]capture.Datagram, error) {
	return capture.Options{Format: capture.Hex}.Parse([]byte(arg))
}

// exists also reports true if permission is denied, so that opening the file gives that error.
func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil || errors.Is(err, os.ErrPermission)
}
