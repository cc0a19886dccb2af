//go:build !lite

package broker

import "github.com/tinyipfix/concentrator/internal/transport"

// Available returns nil, because the full build has both protocols.
func Available(transport.Scheme) error { return nil }

func (c *Client) login(conn *Conn, host, id string) error {
	if c.protocol == MQTT {
		return c.loginMQTT(conn, host, id)
	}
	return c.loginNATS(conn, host, id)
}
