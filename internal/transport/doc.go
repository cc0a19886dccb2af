// Package transport holds what every transport shares: URLs, the Conn of a client, and
// the Session and Handler of a listener. It also has the UDP sockets, and finds out
// whether a local address or interface can be used.
//
// The other transports are in the packages dtls, stream (TCP, TLS and SCTP) and serial.
package transport
