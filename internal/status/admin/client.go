package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/status"
	"github.com/tinyipfix/concentrator/internal/util/plural"
)

func dial(ctx context.Context, path string) (conn net.Conn, err error) {
	err = withShortPath(path, func(short string) (err error) {
		conn, err = (&net.Dialer{Timeout: timeout}).DialContext(ctx, "unix", short)
		return err
	})
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf("no node answers on %s; start one with 'concentrator run' and the same config", path)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%s is private to the user that runs the node; run this command as that user or as root", path)
	}
	return conn, err
}

// ask sends a request, and calls read with each reply until read returns false.
func ask(ctx context.Context, path string, req request, read func(reply) bool) error {
	conn, err := dial(ctx, path)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if req.Command != commandTail {
		err = conn.SetDeadline(time.Now().Add(timeout))
	}
	if err == nil {
		err = json.NewEncoder(conn).Encode(req)
	}
	for in := json.NewDecoder(conn); err == nil; {
		var r reply
		err = in.Decode(&r)
		switch {
		case err != nil:
		case r.Error != "":
			return errors.New(r.Error)
		case !read(r):
			return nil
		}
	}
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("the node at %s has stopped", path)
	}
	return fmt.Errorf("asking the node at %s: %w", path, err)
}

func askOnce(ctx context.Context, path string, req request) (answer reply, err error) {
	err = ask(ctx, path, req, func(r reply) bool {
		answer = r
		return false
	})
	return answer, err
}

// AskStatus returns the status of the node at a socket.
func AskStatus(ctx context.Context, path string) (status.Status, error) {
	r, err := askOnce(ctx, path, request{Command: commandStatus})
	return r.Status, err
}

// AskMeters returns the node's meters.
func AskMeters(ctx context.Context, path string) ([]meters.Meter, error) {
	r, err := askOnce(ctx, path, request{Command: commandMeters})
	return append([]meters.Meter{}, r.Meters...), err
}

// AskForget has the node forget a meter, and returns it as it was.
func AskForget(ctx context.Context, path, meter string) ([]meters.Meter, error) {
	r, err := askOnce(ctx, path, request{Command: commandForget, Meters: []string{meter}})
	return r.Meters, err
}

// AskReload makes the node read its config again, and returns the error if that fails. With
// discard, the node drops the backlogs of upstreams that have left the config.
func AskReload(ctx context.Context, path string, discard bool) error {
	_, err := askOnce(ctx, path, request{Command: commandReload, Discard: discard})
	return err
}

// Tail writes the readings of the selected meters, or of all, to out as JSON lines, until the
// context ends. Warnings go to warn.
func Tail(ctx context.Context, path string, selected []string, out, warn io.Writer) error {
	if err := warnOfUnknown(ctx, path, selected, warn); err != nil {
		return err
	}
	var writeErr error
	err := ask(ctx, path, request{Command: commandTail, Meters: selected}, func(r reply) bool {
		if r.Skipped > 0 {
			fmt.Fprintf(warn, "%s came too fast to show; delivery is not affected\n", plural.Count(r.Skipped, "reading"))
		}
		if r.Line != "" {
			_, writeErr = io.WriteString(out, r.Line)
		}
		return writeErr == nil
	})
	select {
	case <-ctx.Done():
		return nil
	default:
		return errors.Join(err, writeErr)
	}
}

// warnOfUnknown warns of each ID or name that matches no meter. It is not an error,
// since the meter may be about to send for the first time.
func warnOfUnknown(ctx context.Context, path string, selected []string, warn io.Writer) error {
	if len(selected) == 0 {
		return nil
	}
	known, err := AskMeters(ctx, path)
	if err != nil {
		return err
	}
	for _, text := range selected {
		selection := meters.Select(text)
		if !slices.ContainsFunc(known, func(m meters.Meter) bool { return selection.Has(m.ID, m.Name) }) {
			fmt.Fprintf(warn, "no meter has the ID or name %q so far; waiting for one "+
				"('concentrator meters' lists those that are known)\n", text)
		}
	}
	return nil
}
