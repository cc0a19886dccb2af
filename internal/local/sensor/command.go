package sensor

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"time"
)

// runCommand returns the number that a program prints.
func runCommand(ctx context.Context, args []string) (float64, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	stdout := &limitedBuffer{onFull: cancel}
	stderr := &limitedBuffer{onFull: func() {}}
	cmd.Stdout = stdout
	cmd.Stderr = stderr
	cmd.WaitDelay = time.Second
	err := runGroup(cmd)
	switch message := bytes.TrimSpace(stderr.text); {
	case len(stdout.text) == maxText:
		return 0, fmt.Errorf("%s prints too much; it must print just a number", args[0])
	case errors.Is(err, exec.ErrWaitDelay):
		return 0, fmt.Errorf("%s leaves a process running; it must print a number and end", args[0])
	case err != nil && len(message) > 0:
		return 0, fmt.Errorf("%s: %w: %.200q", args[0], err, message)
	case err != nil:
		return 0, fmt.Errorf("%s: %w", args[0], err)
	}
	x, err := parseNumber(stdout.text)
	if err != nil {
		return 0, fmt.Errorf("%s prints %w", args[0], err)
	}
	return x, nil
}

// limitedBuffer keeps the first maxText bytes written to it, and calls onFull once it
// has that many.
type limitedBuffer struct {
	text   []byte
	onFull func()
}

func (b *limitedBuffer) Write(p []byte) (int, error) {
	b.text = append(b.text, p[:min(len(p), maxText-len(b.text))]...)
	if len(b.text) == maxText {
		b.onFull()
	}
	return len(p), nil
}
