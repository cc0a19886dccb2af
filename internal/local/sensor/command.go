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
	stdout, stderr := &capped{overflow: cancel}, &capped{overflow: func() {}}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = stdout, stderr, time.Second
	err := runGroup(cmd)
	switch complaint := bytes.TrimSpace(stderr.text); {
	case len(stdout.text) == maxText:
		return 0, fmt.Errorf("%s prints too much; it must print just a number", args[0])
	case errors.Is(err, exec.ErrWaitDelay):
		return 0, fmt.Errorf("%s leaves a process running; it must print a number and end", args[0])
	case err != nil && len(complaint) > 0:
		return 0, fmt.Errorf("%s: %w: %.200q", args[0], err, complaint)
	case err != nil:
		return 0, fmt.Errorf("%s: %w", args[0], err)
	}
	x, err := parseNumber(stdout.text)
	if err != nil {
		return 0, fmt.Errorf("%s prints %w", args[0], err)
	}
	return x, nil
}

// capped keeps the first maxText bytes.
type capped struct {
	text     []byte
	overflow func()
}

func (c *capped) Write(p []byte) (int, error) {
	if c.text = append(c.text, p[:min(len(p), maxText-len(c.text))]...); len(c.text) == maxText {
		c.overflow()
	}
	return len(p), nil
}
