package collect

import (
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/shape"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Sender identifies a meter: by its Identity if it has authenticated, and otherwise by its
// address and port. Port 0 stands for any port.
type Sender struct {
	Addr     netip.AddrPort
	Identity string
}

const (
	identityPrefix = "identity:"
	// MaxIdentity is the most bytes in an identity, which is a key in the buffer.
	MaxIdentity = 255 - len(identityPrefix)
)

// String returns the form that is logged, stored and hashed into the meter ID.
func (s Sender) String() string {
	switch {
	case s.Identity != "":
		return identityPrefix + s.Identity
	case s.Addr.Port() == 0:
		return s.Addr.Addr().String()
	}
	return s.Addr.String()
}

// ParseSender is the inverse of Sender.String.
func ParseSender(text string) (Sender, bool) {
	if identity, ok := strings.CutPrefix(text, identityPrefix); ok {
		return Sender{Identity: identity}, true
	}
	if addr, err := netip.ParseAddr(text); err == nil {
		return Sender{Addr: netip.AddrPortFrom(addr.Unmap(), 0)}, true
	}
	addr, err := netip.ParseAddrPort(text)
	return Sender{Addr: netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())}, err == nil
}

// HashID returns the ID of the meter that a node knows by the given name. It is
// never 0, which IPFIX keeps for "no particular domain".
func HashID(node, meter string) reading.MeterID {
	sum := sha256.Sum256([]byte(node + "\x00" + meter))
	return reading.MeterID(max(binary.BigEndian.Uint32(sum[:]), 1))
}

// ShortenID cuts an ID down to the length that a stamp gives it.
func ShortenID(id reading.MeterID, stamp reading.Stamp) reading.MeterID {
	if n := stamp.MeterLength; n > 0 && n < 4 {
		return max(id&(1<<(8*n)-1), 1)
	}
	return id
}

// IdentifyBy says what tells unauthenticated meters apart.
type IdentifyBy uint8

const (
	// ByDefault leaves it to the listener, whose own default is ByAddressAndPort.
	ByDefault IdentifyBy = iota
	// ByAddressAndPort is the RFC's rule.
	ByAddressAndPort
	// ByAddress serves senders whose port changes.
	ByAddress
)

// Match selects senders. The zero value selects all.
type Match struct {
	// Sender is one identity, one address, or one address and port.
	Sender Sender
	Prefix netip.Prefix
}

// Specificity orders matches: the highest that selects a sender applies.
func (m Match) Specificity() int {
	if m.Sender == (Sender{}) {
		return m.Prefix.Bits() // -1 for everyone.
	}
	n := 256
	if m.Sender.Addr.Port() != 0 {
		n += 2
	}
	if m.Sender.Addr.Addr().Zone() != "" {
		n++
	}
	return n
}

// Selects reports whether the match holds for a sender. An address without a
// zone selects that address on every interface.
func (m Match) Selects(s Sender) bool {
	addr, want := s.Addr.Addr(), m.Sender.Addr
	switch {
	case m.Sender.Identity != "":
		return m.Sender.Identity == s.Identity
	case want.IsValid():
		return (want.Addr() == addr || want.Addr() == addr.WithZone("")) && (want.Port() == 0 || want.Port() == s.Addr.Port())
	case m.Prefix.IsValid():
		return m.Prefix.Contains(addr.WithZone(""))
	}
	return true
}

// Rule is what the config says about some meters.
type Rule struct {
	Match Match
	// ID, if not zero, replaces the hashed meter ID.
	ID         reading.MeterID
	IdentifyBy IdentifyBy
	// Dialect, if known, is the only one that the meter is read in.
	Dialect tinyipfix.Dialect
	// Templates are pre-shared. One that the meter sends replaces them.
	Templates []tinyipfix.Template
	// DuplicateWindow is how long an identical datagram counts as a duplicate.
	DuplicateWindow time.Duration
	// Concentrator says that records already carry their meter and time.
	Concentrator bool
	Stamp        reading.Stamp
	Fields       shape.Fields
}

// DefaultRule applies to meters that the config does not mention.
func DefaultRule() Rule {
	return Rule{DuplicateWindow: 2 * time.Second, Stamp: reading.Stamp{MeterLength: 4, Time: true}}
}

// ruleSet finds a sender's rule without visiting every named meter.
type ruleSet struct {
	exact map[Sender]*Rule
	// wide holds the others, most specific first, and ends with one for all.
	wide []*Rule
}

func newRuleSet(rules []Rule) ruleSet {
	s := ruleSet{exact: map[Sender]*Rule{}}
	for _, r := range append(slices.Clip(rules), DefaultRule()) {
		if r.Match.Sender != (Sender{}) {
			s.exact[r.Match.Sender] = &r
		} else {
			s.wide = append(s.wide, &r)
		}
	}
	order.Stable(s.wide, func(a, b *Rule) int { return b.Match.Specificity() - a.Match.Specificity() })
	return s
}

func (s ruleSet) find(sender Sender) *Rule {
	if len(s.exact) > 0 {
		if r := s.exact[sender]; r != nil {
			return r
		}
		addr := sender.Addr.Addr()
		for _, candidate := range [...]netip.AddrPort{
			netip.AddrPortFrom(addr.WithZone(""), sender.Addr.Port()),
			netip.AddrPortFrom(addr, 0),
			netip.AddrPortFrom(addr.WithZone(""), 0),
		} {
			if r := s.exact[Sender{Addr: candidate}]; r != nil {
				return r
			}
		}
	}
	return s.wide[slices.IndexFunc(s.wide, func(r *Rule) bool { return r.Match.Selects(sender) })]
}
