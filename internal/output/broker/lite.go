//go:build lite

package broker

import (
	"fmt"

	"github.com/tinyipfix/concentrator/internal/transport"
)

// Available returns an error, because the lite build has neither protocol.
func Available(scheme transport.Scheme) error {
	protocol, _ := protocolOf(scheme)
	return unavailable(protocol)
}

func unavailable(p Protocol) error {
	return fmt.Errorf("this is the lite build, which has no %s; install the full build, or send to a concentrator that runs it", p)
}

func (c *Client) login(*Conn, string, string) error { return unavailable(c.protocol) }

func checkCredentials([]byte) error { return unavailable(NATS) }
