// Package dtls carries messages over DTLS 1.2, as a client and as a listener.
package dtls
