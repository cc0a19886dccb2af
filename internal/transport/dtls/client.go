package dtls

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	pion "github.com/pion/dtls/v3"
	"github.com/pion/dtls/v3/pkg/protocol"
	"github.com/pion/dtls/v3/pkg/protocol/alert"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/dtls/record"
)

const (
	// clientResend is the interval between retransmissions. It does not back off, because a
	// radio loses frames without being congested, and transport.DialTimeout limits the cost.
	clientResend = 500 * time.Millisecond
	// minMTU leaves room for Finished, and for a hello's random in one fragment.
	minMTU     = 72
	defaultMTU = 1200
	// maxFlight is the longest handshake datagram that pion reads.
	maxFlight = 8192
)

// Options configures a client.
type Options struct {
	// ConnectionID asks for an ID that keeps the session across a change of address.
	ConnectionID bool
	// MTU is the largest handshake datagram to send: at least 72, and 1200 if zero.
	MTU int
}

var (
	errPeerClosed  = fmt.Errorf("the peer closed the DTLS session: %w", io.EOF)
	errSessionLost = errors.New("the peer no longer knows this DTLS session; it may have restarted")
)

// Overhead returns the most bytes that DTLS adds to a message, with or without a
// Connection ID from one of this package's listeners.
func Overhead(connectionID bool) int { return record.MaxOverhead(connectionID) }

// Dial performs a handshake and returns the session, which is also a
// transport.GracefulCloser.
func Dial(ctx context.Context, addr netip.AddrPort, c *credentials.Client, o Options) (transport.Conn, error) {
	dialer := net.Dialer{Control: transport.ReportICMP}
	udp, err := dialer.DialUDP(ctx, "udp", netip.AddrPort{}, addr)
	if err != nil {
		return nil, err
	}
	return connect(ctx, transport.UDPConn{UDPConn: udp}, c, o)
}

// connect performs the handshake on a socket, which it closes if that fails.
func connect(ctx context.Context, udp transport.UDPConn, c *credentials.Client, o Options) (transport.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, transport.DialTimeout)
	defer cancel()
	var p *pipe
	p = newPipe(ctx, func(datagram []byte) {
		if err := udp.Write(datagram); err != nil {
			p.cancel(err)
		}
	})
	var reader sync.WaitGroup
	replied := false
	reader.Go(func() { replied = readHandshake(udp, p) })

	var cipher *record.Cipher
	conn, err := pion.ClientWithOptions(p, pipeAddr, clientOptions(c, o)...)
	if err == nil {
		cipher, err = p.handshake(conn)
	}
	_ = udp.SetReadDeadline(time.Unix(1, 0)) // It fails only on a closed socket.
	reader.Wait()
	_ = udp.SetReadDeadline(time.Time{})
	if err != nil {
		_ = udp.Close() // The handshake's error is the one that matters.
		return nil, fmt.Errorf("DTLS handshake: %w", explainDial(err, replied, c))
	}
	return &clientConn{udp: udp, cipher: cipher, buf: make([]byte, transport.MaxDatagram), ended: make(chan struct{})}, nil
}

func clientOptions(c *credentials.Client, o Options) []pion.ClientOption {
	mtu := defaultMTU
	if o.MTU > 0 {
		mtu = max(o.MTU, minMTU)
	}
	identity, key := c.PSK()
	options := []pion.ClientOption{
		pion.WithCipherSuites(record.Suites(key != nil, key == nil)...),
		withQuietLog(func() {}),
		pion.WithMTU(mtu - record.HeaderSize - record.HandshakeHeaderSize), // pion leaves the headers out.
		pion.WithFlightInterval(clientResend),
		pion.WithDisableRetransmitBackoff(true),
	}
	if o.ConnectionID {
		options = append(options, pion.WithConnectionIDGenerator(pion.OnlySendCIDGenerator()))
	}
	if key != nil {
		return append(options,
			pion.WithPSKIdentityHint([]byte(identity)),
			pion.WithPSK(func([]byte) ([]byte, error) { return key, nil }))
	}
	return append(options,
		pion.WithServerName(c.ServerName()),
		pion.WithGetClientCertificate(func(*pion.CertificateRequestInfo) (*tls.Certificate, error) { return c.Certificate(), nil }),
		// VerifyServer takes the place of pion's check of the chain and the name.
		pion.WithInsecureSkipVerify(true),
		pion.WithVerifyPeerCertificate(func(chain [][]byte, _ [][]*x509.Certificate) error { return c.VerifyServer(chain) }))
}

// readHandshake copies datagrams from the socket to the pipe until the socket fails or
// the server refuses. It reports whether the server sent anything.
func readHandshake(udp transport.UDPConn, p *pipe) (replied bool) {
	buf := make([]byte, maxFlight)
	for {
		n, err := udp.Read(buf)
		if err != nil {
			p.cancel(err)
			return replied
		}
		r, _ := record.Next(buf[:n])
		if r == nil {
			continue
		}
		if description, ok := r.FatalAlert(); ok {
			p.cancel(explainAlert(description))
			return true
		}
		replied = true
		p.feed(bytes.Clone(buf[:n]))
	}
}

func explainAlert(d alert.Description) error {
	switch d {
	case unknownPSKIdentity:
		return errors.New("the server does not know this identity; add this node's line to the server's psk_file and reload it")
	case alert.DecryptError, alert.BadRecordMac:
		return errors.New("the server has another key for this identity; put the same line in psk_file on both sides")
	case alert.AccessDenied:
		return errors.New("the server does not allow this node; add the certificate's name to its allow_names")
	case alert.BadCertificate, alert.UnknownCA, alert.CertificateExpired, alert.CertificateUnknown, alert.UnsupportedCertificate:
		return errors.New("the server refused this node's certificate; " +
			"check its dates, the server's clock and the server's ca_file")
	case alert.InsufficientSecurity, alert.HandshakeFailure:
		return errors.New("the server accepts nothing that this node offers; both sides need a PSK, or both certificates")
	case alert.InternalError:
		return errors.New("the server cannot take the session; it may be at limits.sessions, and its log says more")
	case noSessionAlert:
		return errors.New("the server dropped the handshake; it may have restarted, or be at limits.handshakes")
	}
	return fmt.Errorf("the server refused with alert %d (%s); its log says more", byte(d), d)
}

func explainDial(err error, replied bool, c *credentials.Client) error {
	if wrapper, ok := errors.AsType[*pion.HandshakeError](err); ok {
		err = wrapper.Err
	}
	switch {
	case !errors.Is(err, context.DeadlineExceeded):
		return err
	case !replied:
		return fmt.Errorf("no answer (%w); the port may be that of a udp:// listener, which does not speak DTLS: "+
			"check that it is a dtls:// listener, that its allow list has this node, and that no firewall is in the way", err)
	case c.Certificate() == nil:
		return fmt.Errorf("the server stopped answering (%w); a wrong pre-shared key or identity looks like this, "+
			"so compare psk_file on both sides; otherwise the link loses too much", err)
	}
	return fmt.Errorf("the server stopped answering (%w); the link may lose too much, or drop large datagrams", err)
}

// clientConn is a client's established session.
type clientConn struct {
	udp    transport.UDPConn
	cipher *record.Cipher

	// Only Read uses these.
	buf, unread []byte

	mu      sync.Mutex // It guards Seal and the fields below.
	closing bool       // A close_notify has been sent.
	// ended is closed once err is final.
	ended chan struct{}
	err   error
}

func (c *clientConn) Overhead() int { return c.cipher.Overhead() }

func (c *clientConn) Write(message []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return c.err
	}
	if c.closing {
		return net.ErrClosed
	}
	sealed, err := c.cipher.Seal(protocol.ContentTypeApplicationData, message)
	if err != nil {
		return err
	}
	return c.udp.Write(sealed)
}

// Read truncates a message that is longer than buf, as UDP does.
func (c *clientConn) Read(buf []byte) (int, error) {
	for {
		select {
		case <-c.ended:
			return 0, c.err
		default:
		}
		r, rest := record.Next(c.unread)
		c.unread = rest
		if r == nil {
			n, err := c.udp.Read(c.buf)
			if err != nil {
				c.end(err, false)
				continue
			}
			c.unread = c.buf[:n]
			continue
		}
		// This alert is not authenticated. Like a forged ICMP error, a forged one only costs a
		// new handshake.
		if description, ok := r.FatalAlert(); ok && description == noSessionAlert {
			c.end(errSessionLost, false)
		}
		p, _ := c.cipher.Open(r)
		switch {
		case p.IsMessage():
			return copy(buf, p.Content), nil
		case p.IsCloseNotify():
			// A second record in the datagram means that this is not an answer; see closeMode.
			c.end(errPeerClosed, len(c.unread) == 0)
		case p.IsFatal():
			c.end(fmt.Errorf("the peer ended the DTLS session with alert %d", p.Content[1]), false)
		}
	}
}

// end records why the session has ended. If couldAnswer is set and a close_notify was
// sent, the reason is transport.ErrShutdownAnswered instead.
func (c *clientConn) end(err error, couldAnswer bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return
	}
	c.err = err
	if couldAnswer && c.closing {
		c.err = transport.ErrShutdownAnswered
	}
	close(c.ended)
}

// sendCloseNotify does nothing if the session has ended. It sends a second close_notify
// only if again is set.
func (c *clientConn) sendCloseNotify(again bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil || c.closing && !again {
		return nil
	}
	c.closing = true
	sealed, err := c.cipher.SealCloseNotify()
	if err != nil {
		return err
	}
	return c.udp.Write(sealed)
}

// Shutdown sends close_notify until the peer answers with its own. That shows that the
// peer still had the session, but not that every message arrived.
func (c *clientConn) Shutdown(ctx context.Context) (answered bool) {
	ctx, cancel := context.WithTimeout(ctx, transport.DialTimeout)
	defer cancel()
	for c.sendCloseNotify(true) == nil {
		select {
		case <-c.ended:
			return errors.Is(c.err, transport.ErrShutdownAnswered)
		case <-ctx.Done():
			return false
		case <-time.After(clientResend):
		}
	}
	return false
}

func (c *clientConn) Close() error {
	_ = c.sendCloseNotify(false) // It only lets the server free the session early.
	c.end(net.ErrClosed, false)
	return c.udp.Close()
}
