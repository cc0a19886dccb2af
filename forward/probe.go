package forward

import (
	"context"
	"fmt"
	"net"
	"os/exec"
	"time"
)

const probeTimeout = 10 * time.Second

func (p Probe) set() bool { return p.TCP != "" || len(p.Command) > 0 }

func (p Probe) run(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, min(probeTimeout, max(p.Every, time.Second)))
	defer cancel()
	if err := p.try(ctx); err != nil {
		return fmt.Errorf("the probe failed: %w", err)
	}
	return nil
}

func (p Probe) try(ctx context.Context) error {
	if p.TCP == "" {
		return exec.CommandContext(ctx, p.Command[0], p.Command[1:]...).Run()
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", p.TCP)
	if err != nil {
		return err
	}
	_ = conn.Close() // Only the connecting is tested.
	return nil
}
