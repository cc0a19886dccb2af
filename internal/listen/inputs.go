// Package listen receives messages from meters and children, and hands them to the
// pipeline in package ingest. This file is the table of inputs, which package config
// reads too. To add an input, write its transport and add a row.
package listen

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/dtls"
	"github.com/tinyipfix/concentrator/internal/transport/serial"
	"github.com/tinyipfix/concentrator/internal/transport/stream"
)

// Config describes one listener. It is an entry under 'listen' in the config file.
type Config struct {
	URL           transport.URL
	Allow         transport.AllowList
	IdentifyBy    collect.IdentifyBy
	ReceiveBuffer buffer.Size
	// Server holds the credentials of an encrypted listener.
	Server       *credentials.Server
	ConnectionID bool
	// IdleTimeout is how long a session may be silent before it is closed. Zero means for ever.
	IdleTimeout time.Duration
	Framing     stream.Framing
	Baud        int
}

// Input is one row of the table: everything that differs between URL schemes.
type Input struct {
	Scheme transport.Scheme
	// Keys lists the config keys that it takes, besides 'url' and the credentials of an
	// encrypted scheme. Defaults has their default values.
	Keys     []string
	Defaults Config
	// Check, if not nil, calls fail for each key whose value the input cannot use.
	Check func(c Config, fail func(key, text string))

	// prepare, if not nil, runs once, and its error is fatal. open runs whenever the
	// listener needs a new socket.
	prepare func(*Listener) error
	open    func(*Listener, transport.URL) (Socket, ServeFunc, error)
}

const (
	defaultReceiveBuffer = 4 * buffer.MiB
	// defaultIdle is long, because a meter that sleeps may not notice the end of its
	// session and would lose readings.
	defaultIdle = 7 * 24 * time.Hour
	// messageRoom is more than the readings of one message take in the buffer.
	messageRoom = 16 * buffer.KiB
)

var inputs = []Input{
	{
		Scheme:   transport.UDP,
		Keys:     []string{"allow", "identify_by", "receive_buffer"},
		Defaults: Config{ReceiveBuffer: defaultReceiveBuffer},
		open:     openUDP,
	},
	{
		Scheme:   transport.DTLS,
		Keys:     []string{"allow", "identify_by", "receive_buffer", "idle_timeout"},
		Defaults: Config{ReceiveBuffer: defaultReceiveBuffer, IdleTimeout: defaultIdle},
		open:     openDTLS,
	},
	streamInput(transport.TCP),
	streamInput(transport.TLS),
	streamInput(transport.SCTP),
	{
		Scheme:   transport.Serial,
		Keys:     []string{"baud"},
		Defaults: Config{Baud: 9600},
		Check:    checkSerial,
		prepare:  prepareSerial,
		open:     openSerial,
	},
}

func streamInput(scheme transport.Scheme) Input {
	return Input{
		Scheme:   scheme,
		Keys:     []string{"allow", "identify_by", "idle_timeout", "format"},
		Defaults: Config{IdleTimeout: defaultIdle, Framing: stream.ByLength},
		open:     openStream,
	}
}

// Schemes returns the schemes of the inputs that take all the given config keys.
func Schemes(keys ...string) []transport.Scheme {
	var schemes []transport.Scheme
	for _, in := range inputs {
		if !slices.ContainsFunc(keys, func(key string) bool { return !in.Takes(key) }) {
			schemes = append(schemes, in.Scheme)
		}
	}
	return schemes
}

// ParseURL parses a URL that a node can listen on.
func ParseURL(text string) (transport.URL, error) {
	return transport.URLParser{Schemes: Schemes(), Listening: true}.Parse(text)
}

// Lookup returns the row of a scheme, which must be one of Schemes.
func Lookup(scheme transport.Scheme) Input {
	for _, in := range inputs {
		if in.Scheme == scheme {
			return in
		}
	}
	return Input{}
}

// Takes reports whether the input takes a config key.
func (in Input) Takes(key string) bool { return slices.Contains(in.Keys, key) }

func openUDP(l *Listener, local transport.URL) (Socket, ServeFunc, error) {
	socket, err := transport.ListenUDP(local, int(l.cfg.ReceiveBuffer))
	h := &handler{Listener: l, udp: socket}
	return socket, func(ctx context.Context) error { return socket.Serve(ctx, h.datagrams) }, err
}

func openDTLS(l *Listener, local transport.URL) (Socket, ServeFunc, error) {
	socket, err := dtls.Listen(local, dtls.ListenOptions{
		Server: l.cfg.Server, Allow: l.cfg.Allow, ReceiveBuffer: int(l.cfg.ReceiveBuffer), ConnectionID: l.cfg.ConnectionID,
		MaxSessions: l.env.MaxSessions, MaxHandshakes: l.env.MaxHandshakes, Idle: l.cfg.IdleTimeout,
	})
	return socket, func(ctx context.Context) error {
		l.applyCredentials()
		return socket.Serve(ctx, &handler{Listener: l})
	}, err
}

func openStream(l *Listener, local transport.URL) (Socket, ServeFunc, error) {
	room := min(messageRoom, l.env.BufferSize/32)
	socket, err := stream.Listen(local, stream.ListenOptions{
		Server: l.cfg.Server, Allow: l.cfg.Allow, Framing: l.cfg.Framing, Idle: l.cfg.IdleTimeout,
		MaxSessions: l.env.MaxSessions, MaxHandshakes: l.env.MaxHandshakes,
		// The acknowledged link has its own backpressure.
		Ready: func(message []byte) bool { return link.IsMessage(message) || l.env.Pipeline.HasRoom(room) },
	})
	return socket, func(ctx context.Context) error {
		l.applyCredentials()
		return socket.Serve(ctx, &handler{Listener: l, connections: map[transport.Session]*collect.Connection{}})
	}, err
}

func checkSerial(c Config, fail func(key, text string)) {
	if len(c.URL.Path) > collect.MaxIdentity {
		fail("url", fmt.Sprintf("the path is the meter's identity, and may have %d bytes; name a shorter link to the device",
			collect.MaxIdentity))
	}
	if rates := serial.BaudRates(); !slices.Contains(rates, c.Baud) {
		fail("baud", "choose from "+strings.Trim(fmt.Sprint(rates), "[]"))
	}
}

func prepareSerial(l *Listener) (err error) {
	l.line, err = serial.NewLine(l.cfg.URL, l.cfg.Baud)
	return err
}

func openSerial(l *Listener, _ transport.URL) (Socket, ServeFunc, error) {
	h := serialHandler{&handler{Listener: l}}
	return l.line, func(ctx context.Context) error { return l.line.Serve(ctx, h) }, l.line.Open()
}
