// Package dtls carries messages over DTLS 1.2, as a client and as a listener.
//
// pion/dtls runs each handshake, over an in-memory pipe. Package record then takes over
// the session's keys, so an established session needs neither pion nor a goroutine.
package dtls
