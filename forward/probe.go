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

func (p Probe) run(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, min(probeTimeout, max(p.Every, time.Second)))
	defer cancel()
	if p.TCP == "" {
		err = exec.CommandContext(ctx, p.Command[0], p.Command[1:]...).Run()
	} else if conn, dialErr := new(net.Dialer).DialContext(ctx, "tcp", p.TCP); dialErr != nil {
		err = dialErr
	} else {
		_ = conn.Close() // Having connected is all that counts.
	}
	if err != nil {
		return fmt.Errorf("the probe failed: %w", err)
	}
	return nil
}
