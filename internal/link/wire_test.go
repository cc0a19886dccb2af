package link

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/reading"
)

// pair is a Child and a Parent on a buffer in memory, whose messages a test
// carries by hand.
type pair struct {
	now     time.Time
	child   *Child
	parent  *Parent
	replies mailbox

	entries         []buffer.Entry
	read, confirmed buffer.Offset
	taken           []string
	full            bool
}

type mailbox [][]byte

func (m *mailbox) Send(message []byte) { *m = append(*m, slices.Clone(message)) }

type constant uint32

func (c constant) Uint64() uint64 { return uint64(c)<<32 | 1<<31 }

const firstOffset = 1000

func newPair(size int, values ...int16) *pair {
	p := &pair{now: time.Unix(1700000060, 0), read: firstOffset, confirmed: firstOffset}
	layout := layoutOf(0, 2)
	for i, v := range values {
		r := reading.Reading{Meter: reading.MeterID(7 + i), Time: reading.Time{Unix: 1700000000}, Layout: layout,
			Value: []byte{byte(v >> 8), byte(v)}}
		p.entries = append(p.entries, buffer.Entry{Reading: r, Run: 0xa1a2a3a4, Offset: firstOffset + buffer.Offset(i)})
	}
	p.child = NewChild(ChildConfig{
		Name: "gateway-1", Stream: 0x0102030405060708, Instance: 0xa1a2a3a4, Size: size, Store: p, Clock: p, Random: rand.New(constant(0xc1c2c3c4)),
	})
	p.restartParent()
	return p
}

func (p *pair) restartParent() {
	p.parent = NewParent(ParentConfig{
		Identity: 0xd1d2, Host: "hub", MaxChildren: 2, CommitInterval: 10 * time.Second, Random: rand.New(constant(0x01234567)),
		Time: func() (uint32, bool) { return uint32(p.now.Unix()), true }, Cloned: func(string, Origin) {},
	})
}

func (p *pair) Next() (buffer.Entry, bool) {
	if int(p.read-firstOffset) == len(p.entries) {
		return buffer.Entry{}, false
	}
	p.read++
	return p.entries[p.read-1-firstOffset], true
}

func (p *pair) Offset() buffer.Offset                   { return p.read }
func (p *pair) Confirm(before buffer.Offset, _ []byte)  { p.confirmed = max(p.confirmed, before) }
func (p *pair) Note() []byte                            { return nil }
func (p *pair) Find(buffer.Offset) (buffer.Entry, bool) { return buffer.Entry{}, false }
func (p *pair) Rewind(buffer.Offset) uint64             { return 0 }
func (p *pair) RolledBack(Rollback)                     {}
func (p *pair) Durable() buffer.Offset                  { return p.confirmed }
func (p *pair) CommitEarly()                            {}
func (p *pair) TooLarge(buffer.Entry)                   {}
func (p *pair) Known() (bool, bool)                     { return true, false }
func (p *pair) SetParentTime(time.Time, bool)           {}
func (p *pair) Commit(bool)                             {}
func (p *pair) Trace(Trace)                             {}
func (p *pair) Now() reading.Time                       { return reading.Time{} }

func (p *pair) Take(r reading.Reading, _ Origin) bool {
	if !p.full {
		p.taken = append(p.taken, fmt.Sprintf("%d %d %x", r.Meter, r.Time.Unix, r.Value))
	}
	return !p.full
}

func (p *pair) up(message []byte) error {
	return p.parent.Receive(p.now, Origin{Peer: &p.replies}, message, p)
}

func (p *pair) commit() { p.parent.Stored(p.parent.Save(func(_, _ []byte) {})) }

// exchange carries messages until both are silent, and returns them as the manual
// writes them. It loses the child's message of the given index.
func (p *pair) exchange(lose int) (lines []string) {
	for n := 0; ; n++ {
		for _, reply := range p.replies {
			lines = append(lines, fmt.Sprintf("<%x", reply))
			p.child.Receive(p.now, reply)
		}
		p.replies = nil
		message, _ := p.child.Next(p.now)
		if message == nil {
			return lines
		}
		lines = append(lines, fmt.Sprintf(">%x", message))
		if n != lose {
			_ = p.up(message) // The replies show any error.
		}
	}
}

// example plays the session that the manual shows.
func example() (*pair, []string) {
	p := newPair(73, 2150, -525)
	p.child.Trace(Trace{Origin: 0xb1b2b3b4, Serial: 1})
	lines := p.exchange(3)
	p.now = p.child.Wake()
	lines = append(lines, p.exchange(-1)...)
	p.commit()
	lines = append(lines, p.exchange(-1)...)
	p.now = p.child.Wake()
	lines = append(lines, p.exchange(-1)...)
	p.restartParent()
	p.now = p.child.Wake()
	return p, append(lines, p.exchange(-1)...)
}

func TestManualExample(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../../docs/internals/link.md")
	if err != nil {
		t.Fatal(err)
	}
	var want []string
	for line := range strings.Lines(string(manual)) {
		if strings.HasPrefix(line, "    > ") || strings.HasPrefix(line, "    < ") {
			line, _, _ = strings.Cut(line, "#")
			want = append(want, strings.Join(strings.Fields(line), ""))
		}
	}
	p, got := example()
	if !slices.Equal(got, want) {
		t.Errorf("the session is\n%s\nbut the manual has\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
	if !slices.Equal(p.taken, []string{"7 1700000000 0866", "8 1700000000 fdf3"}) || p.confirmed != firstOffset+2 ||
		!errors.Is(p.child.Err(), ErrSessionLost) {
		t.Errorf("took %q, confirmed %d, ended with %v", p.taken, p.confirmed, p.child.Err())
	}
}

func TestOtherVersionIsRefusedByName(t *testing.T) {
	t.Parallel()
	p := newPair(MinSize)
	hello, _ := p.child.Next(p.now)
	hello[2] += 0x10
	if err := p.up(hello); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("the parent says %v", err)
	}
	p.replies[0][2] += 0x10
	p.child.Receive(p.now, p.replies[0])
	if err := p.child.Err(); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("the child says %v", err)
	}
}

func TestRepeatedTimeIsIgnored(t *testing.T) {
	t.Parallel()
	p := newPair(MinSize)
	p.exchange(-1)
	p.now = p.child.Wake()
	p.exchange(-1)
	old := timeReply{Next: p.child.taken, ID: p.child.pollID}
	p.now = p.child.Wake()
	p.child.Next(p.now)
	fresh := timeReply{Next: p.child.taken, ID: p.child.pollID}
	if p.child.awaitsTime(p.now, old) || !p.child.awaitsTime(p.now, fresh) || p.child.awaitsTime(p.now.Add(time.Minute), fresh) {
		t.Error("only a prompt answer to the last poll may set the clock")
	}
}

// addScript adds the messages of the manual's example that go one way, each after
// a byte that says what else happens and one of length.
func addScript(f *testing.F, direction byte) {
	_, lines := example()
	var script []byte
	for _, line := range lines {
		if message, _ := hex.DecodeString(line[1:]); line[0] == direction {
			script = append(append(script, byte(len(script)), byte(len(message))), message...)
			f.Add(script)
		}
	}
	f.Add([]byte{0, 7, 0x50, 7, 0, 0, 0, 0, 0})
}

// eachMessage fixes the length in each header, so that most messages pass the length
// check.
func eachMessage(script []byte, do func(action byte, message []byte)) {
	for len(script) >= 2 {
		n := min(int(script[1]), len(script)-2)
		message := slices.Clone(script[2 : 2+n])
		if n >= 2 && script[0] < 0xf0 {
			message[0], message[1] = message[0]&^3, byte(n)
		}
		do(script[0], message)
		script = script[2+n:]
	}
}

func FuzzParent(f *testing.F) {
	addScript(f, '>')
	f.Fuzz(func(t *testing.T, script []byte) {
		p := newPair(MinSize)
		eachMessage(script, func(action byte, message []byte) {
			p.full = action&3 == 3
			if action&4 != 0 {
				p.commit()
			}
			p.replies = nil
			proved := len(p.parent.sessions) > 0
			_ = p.up(message) // Most are malformed.
			if !proved && len(p.parent.streams) == 0 && len(slices.Concat(p.replies...)) > len(message) {
				t.Fatalf("%x was answered with %x", message, p.replies)
			}
			for _, reply := range p.replies {
				if !IsMessage(reply) || len(reply) > max(detailedSize, ackSize+window/8+1) {
					t.Fatalf("%x was answered with %x", message, reply)
				}
			}
		})
		p.parent.Closed(&p.replies)
		if p.parent.heldBytes != 0 || p.parent.templates != 0 || len(p.parent.streams) > 2 {
			t.Fatalf("the parent keeps %d bytes, %d templates and %d streams", p.parent.heldBytes, p.parent.templates,
				len(p.parent.streams))
		}
	})
}

func FuzzChild(f *testing.F) {
	addScript(f, '<')
	f.Fuzz(func(t *testing.T, script []byte) {
		p := newPair(MinSize, make([]int16, 40)...)
		p.child.Next(p.now)
		eachMessage(script, func(action byte, message []byte) {
			p.child.Receive(p.now, message)
			for sent := 0; p.child.Err() == nil; sent++ {
				out, _ := p.child.Next(p.now)
				if len(out) > MinSize || sent > 2*window {
					t.Fatalf("message %d of a burst is %x", sent, out)
				}
				if out != nil {
					continue
				}
				if wake := p.child.Wake(); p.child.Err() == nil && !wake.After(p.now) {
					t.Fatalf("the child spins after %x", message)
				} else if action&1 != 0 {
					p.now = wake
				}
				break
			}
			if p.confirmed > p.read {
				t.Fatalf("confirmed %d, but read %d", p.confirmed, p.read)
			}
		})
	})
}
