// Package stream carries messages over TCP, TLS and SCTP, as a client and as a listener.
package stream
