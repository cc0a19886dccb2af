// Package timezone finds the machine's time zone. Go's time package supports neither
// POSIX rules nor OpenWrt's /etc/TZ, and silently uses UTC when it finds no zone.
package timezone

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/textfile"
)

const maxSettingSize = 1024

// Find returns the zone that TZ, /etc/localtime or /etc/TZ gives, in that order,
// or UTC if none is set. The zone is never nil, and its name is a place or a rule.
// An error says why it may not be the zone that was meant, and what to do.
func Find() (*time.Location, error) {
	if runtime.GOOS == "windows" {
		return time.Local, nil
	}
	return find("/etc")
}

func find(etc string) (*time.Location, error) {
	setting, set := os.LookupEnv("TZ")
	if set {
		return fromSetting("TZ", setting)
	}
	zonePath, rulePath := filepath.Join(etc, "localtime"), filepath.Join(etc, "TZ")
	zone, zoneErr := fromFile(zonePath)
	if zoneErr == nil {
		return zone, nil
	}
	rule, ruleErr := textfile.Read(rulePath, maxSettingSize)
	switch {
	case ruleErr == nil:
		return fromSetting(rulePath, string(rule))
	case !errors.Is(ruleErr, fs.ErrNotExist):
		return time.UTC, unreadable(ruleErr)
	case !errors.Is(zoneErr, fs.ErrNotExist):
		return time.UTC, unreadable(zoneErr)
	}
	// OpenWrt's link to /tmp/localtime is often broken, and then names no zone.
	if name := linkedName(zonePath); name != "" {
		return fromSetting(zonePath, name)
	}
	return time.UTC, nil
}

// fromSetting reads the name of a zone, the path of its file, or a POSIX rule.
func fromSetting(source, setting string) (*time.Location, error) {
	setting = strings.TrimPrefix(strings.TrimSpace(setting), ":")
	if filepath.IsAbs(setting) {
		zone, err := fromFile(setting)
		if err != nil {
			return time.UTC, unreadable(err)
		}
		return zone, nil
	}
	if setting == "GMT" { // This needs no zoneinfo in the C libraries either.
		return time.UTC, nil
	}
	zone, err := time.LoadLocation(setting)
	if err == nil {
		return zone, nil
	}
	zone, ok := FromRule(setting)
	switch {
	case !ok:
		return time.UTC, fmt.Errorf("%s gives %.80q, which is neither an installed zone nor a POSIX rule, so UTC is used; "+
			"check the spelling, install tzdata (zoneinfo on OpenWrt), or write a rule such as %s", source, setting, exampleRule)
	case lacksDates(setting):
		return zone, fmt.Errorf("%s gives %q, which has no dates for daylight saving time, so those of the USA are used; "+
			"add the dates, as in %s", source, setting, exampleRule)
	}
	return zone, nil
}

// fromFile reads a zoneinfo file. If the path does not reveal the zone's name, the zone
// is named after the rule on the file's last line.
func fromFile(path string) (*time.Location, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	lines := strings.Split(string(data), "\n")
	rule := lines[max(len(lines)-2, 0)]
	if !ruleForm.MatchString(rule) {
		rule = ""
	}
	zone, err := time.LoadLocationFromTZData(cmp.Or(linkedName(path), rule, path), data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return zone, nil
}

// linkedName follows links until it finds a name such as Europe/Berlin, or returns "".
func linkedName(path string) string {
	const maxLinks = 4
	for range maxLinks {
		_, name, found := strings.Cut(path, "zoneinfo/")
		if found {
			return name
		}
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			target = filepath.Join(filepath.Dir(path), target)
		}
		path = target
	}
	return ""
}

func unreadable(cause error) error {
	return fmt.Errorf("the zone's file cannot be read (%w), so UTC is used; "+
		"set the machine's time zone again, or set TZ to a rule such as %s", cause, exampleRule)
}
