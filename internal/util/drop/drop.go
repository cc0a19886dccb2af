// Package drop counts, by reason, what a node could not keep, and logs it at a
// bounded rate.
package drop

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/util/problem"
)

// Reason is a key of "dropped" in the status. It counts readings where their
// number is known, and messages otherwise.
type Reason string

// docs/guides/troubleshooting.md explains each reason.
const (
	NotAllowed   Reason = "not_allowed"
	Kernel       Reason = "kernel"
	BadLength    Reason = "bad_length"
	PlainIPFIX   Reason = "plain_ipfix"
	BadSet       Reason = "bad_set"
	BadTemplate  Reason = "bad_template"
	BadRecord    Reason = "bad_record"
	ReservedSet  Reason = "reserved_set"
	WrongDialect Reason = "wrong_dialect"
	Duplicate    Reason = "duplicate"
	NoTemplate   Reason = "no_template"
	MeterLimit   Reason = "meter_limit"
	LayoutLimit  Reason = "layout_limit"
	BufferBusy   Reason = "buffer_busy"
	Overwritten  Reason = "overwritten"
	Damaged      Reason = "damaged"
	TooLarge     Reason = "too_large"

	Rule       Reason = "rule"
	OutOfRange Reason = "out_of_range"
	Deadband   Reason = "deadband"
	RateCap    Reason = "rate_cap"
	Expired    Reason = "expired"
	Discarded  Reason = "discarded"

	BadLink         Reason = "bad_link"
	UnexpectedDTLS  Reason = "unexpected_dtls"
	ChildLimit      Reason = "child_limit"
	NoSession       Reason = "no_session"
	SessionLimit    Reason = "session_limit"
	ClearText       Reason = "clear_text"
	UnknownIdentity Reason = "unknown_identity"
	WrongKey        Reason = "wrong_key"
	BadCertificate  Reason = "bad_certificate"
	UnlistedName    Reason = "unlisted_name"
	HandshakeFailed Reason = "handshake_failed"

	BadStream Reason = "bad_stream"
	Noise     Reason = "noise"
)

// advice says what happened and what to do. A reason without advice is not logged.
var advice = map[Reason]string{
	NotAllowed:   "refused a sender; if it is yours, add its address to 'allow' of this listener",
	Kernel:       "the kernel dropped datagrams; raise 'receive_buffer' of this listener, and sysctl net.core.rmem_max with it",
	BadLength:    "dropped a message that is cut short or is not TinyIPFIX; 'concentrator decode' explains a capture of it",
	PlainIPFIX:   "dropped plain IPFIX; point this sender at an IPFIX collector",
	BadSet:       "dropped a message whose sets do not add up; 'concentrator decode' explains a capture of it",
	BadTemplate:  "dropped a template; if the firmware cannot be fixed, give the template under 'meters' in the config",
	BadRecord:    "dropped data that does not match its template",
	ReservedSet:  "skipped a set with a reserved ID",
	WrongDialect: "dropped a message that is not in the 'dialect' that the config gives for this meter",
	NoTemplate:   "dropped held data whose template never came; give it under 'meters' in the config, or raise limits.held",
	MeterLimit:   "no room for a new meter; raise limits.meters, limits.meters_per_address or buffer.max_size",
	LayoutLimit: "too many different layouts; fix the meter that keeps changing its template " +
		"or, if this is a concentrator, say 'concentrator: true' under 'meters'",
	BufferBusy: "readings come faster than the buffer can commit them; check the storage, or raise buffer.max_size",

	BadLink:         "dropped a message with a reserved SetID Lookup that the acknowledged link cannot read",
	UnexpectedDTLS:  "dropped DTLS that was sent to a listener without it; point the sender at a dtls:// listener",
	ChildLimit:      "no room for another child; raise limits.children, or buffer.max_size",
	SessionLimit:    "no room for another session; raise limits.sessions or limits.handshakes",
	ClearText:       "refused clear text on an encrypted listener; give the sender a key, or add a udp:// listener for it",
	UnknownIdentity: "refused an identity that is not in this listener's psk_file",
	WrongKey:        "refused a sender whose key is not the one in this listener's psk_file",
	BadCertificate:  "refused a certificate",
	UnlistedName:    "refused a certificate whose name is not in this listener's allow_names",
	HandshakeFailed: "a handshake failed",

	BadStream: "ended a connection whose bytes are not messages",
	Noise:     "skipped bytes on a serial line; if this goes on, check 'baud', the cable, and that an XBee is in transparent mode",
}

const logInterval = time.Minute

// Counters holds a counter for each reason. It is safe for concurrent use.
type Counters struct {
	log zerolog.Logger

	mu     sync.Mutex
	counts map[Reason]*entry
}

type entry struct {
	count                   uint64
	lastCounted, lastLogged time.Time
}

// NewCounters returns counters that are all zero.
func NewCounters(log zerolog.Logger) *Counters {
	return &Counters{log: log, counts: map[Reason]*entry{}}
}

// Count adds to a reason without logging.
func (c *Counters) Count(reason Reason, n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.entryLocked(reason)
	e.count += uint64(n)
	e.lastCounted = time.Now()
}

func (c *Counters) entryLocked(reason Reason) *entry {
	e := c.counts[reason]
	if e == nil {
		e = new(entry)
		c.counts[reason] = e
	}
	return e
}

// Report adds to a reason, and logs it unless that was done in the last minute.
// It calls details, which adds fields to the log line, only when it logs.
func (c *Counters) Report(reason Reason, n int, details func(*zerolog.Event)) {
	now := time.Now()
	c.mu.Lock()
	e := c.entryLocked(reason)
	e.count += uint64(n)
	e.lastCounted = now
	due := e.lastLogged.IsZero() || now.Sub(e.lastLogged) >= logInterval
	if due {
		e.lastLogged = now
	}
	c.mu.Unlock()
	if due {
		c.Log(reason, details)
	}
}

// Log logs a reason at once, for a caller that bounds the rate itself.
func (c *Counters) Log(reason Reason, details func(*zerolog.Event)) {
	if advice[reason] == "" {
		return
	}
	c.mu.Lock()
	total := c.entryLocked(reason).count
	c.mu.Unlock()
	event := c.log.Warn().Str("reason", string(reason)).Uint64("total", total)
	if details != nil {
		details(event)
	}
	event.Msg(advice[reason])
}

// Counts returns every count that is not zero.
func (c *Counters) Counts() map[Reason]uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	counts := make(map[Reason]uint64, len(c.counts))
	for reason, e := range c.counts {
		if e.count > 0 {
			counts[reason] = e.count
		}
	}
	return counts
}

// Problems returns a problem for each reason that has advice and was counted recently.
func (c *Counters) Problems() []problem.Problem {
	c.mu.Lock()
	defer c.mu.Unlock()
	var found []problem.Problem
	for _, reason := range slices.Sorted(maps.Keys(c.counts)) {
		if e := c.counts[reason]; e.count > 0 && advice[reason] != "" && time.Since(e.lastCounted) < problem.Recent {
			found = append(found, problem.Problem{Subject: string(reason), Text: advice[reason]})
		}
	}
	return found
}

// IsLoss reports whether the reason means that data was lost. It is false for drops that
// the config asks for, for duplicates, and for data that will be sent again.
func (r Reason) IsLoss() bool {
	switch r {
	case Duplicate, NoSession, Rule, OutOfRange, Deadband, RateCap, Expired:
		return false
	default:
		return true
	}
}
