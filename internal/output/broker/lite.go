//go:build lite

package broker

import "fmt"

// Available says why this build cannot speak the protocol, or is nil.
func Available(p Protocol) error {
	return fmt.Errorf("this is the lite build, which has no %s; install the full build, or send to a concentrator that runs it", p)
}

func (c *Client) greet(*Conn, string, string) error { return Available(c.protocol) }

func checkCredentials([]byte) error { return Available(NATS) }
