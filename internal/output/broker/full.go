//go:build !lite

package broker

// Available says why this build cannot speak the protocol, or is nil.
func Available(Protocol) error { return nil }

func (c *Client) greet(conn *Conn, host, id string) error {
	if c.protocol == MQTT {
		return c.greetMQTT(conn, host, id)
	}
	return c.greetNATS(conn, host, id)
}
