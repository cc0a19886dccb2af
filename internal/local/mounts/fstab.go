// Package mounts detects when a path may refer to a different file than before, and
// whether its drive is mounted.
package mounts

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// MissingMount returns a mount point above the path that is configured to be mounted at boot
// but is not mounted. It returns "" if there is none.
func MissingMount(path string) string {
	// A table that cannot be read lists nothing.
	fstab, _ := os.ReadFile("/etc/fstab")
	uci, _ := os.ReadFile("/etc/config/fstab")
	for _, at := range append(fstabTargets(string(fstab)), uciTargets(string(uci))...) {
		at = filepath.Clean(at)
		if filepath.IsAbs(at) && strings.HasPrefix(path, at+"/") && !isMountPoint(at) {
			return at
		}
	}
	return ""
}

// fstabTargets reads fstab(5). It leaves out bind mounts, which isMountPoint may
// not recognise.
func fstabTargets(table string) (targets []string) {
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) < 4 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		options := strings.Split(fields[3], ",")
		if !slices.ContainsFunc(options, func(o string) bool { return o == "noauto" || o == "bind" || o == "rbind" }) {
			targets = append(targets, strings.ReplaceAll(fields[1], `\040`, " "))
		}
	}
	return targets
}

// uciTargets reads the table of OpenWrt's block-mount.
func uciTargets(table string) (targets []string) {
	target, enabled := "", true
	for line := range strings.Lines(table + "\nconfig end") {
		fields := strings.Fields(line)
		if len(fields) < 2 {
			continue
		}
		name := strings.Trim(fields[1], `'"`)
		value := strings.Trim(strings.Join(fields[2:], " "), `'"`)
		switch {
		case fields[0] == "config":
			if enabled && target != "" {
				targets = append(targets, target)
			}
			target, enabled = "", true
		case fields[0] == "option" && name == "target":
			target = value
		case fields[0] == "option" && name == "enabled":
			enabled = value != "0"
		}
	}
	return targets
}
