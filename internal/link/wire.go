package link

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// These values are fixed by the protocol.
const (
	version = 1

	// MinSize is the smallest limit on the size of a message with which a link works.
	MinSize = 32
	// window is how many messages may be sent past the first one that the parent
	// has not taken.
	window = 256
	// maxUnstored is how many messages may be taken but not stored.
	maxUnstored = 1 << 15
	// maxRunsAhead is how many runs a child may send past its own durable cursor.
	// A parent remembers rememberedRuns, so none that can come again is forgotten.
	maxRunsAhead   = 16
	rememberedRuns = 32
	// MaxHops is how far a trace travels.
	MaxHops = 64

	// A numbered message has Lookup lookupNumbered, plus its request, plus
	// lookupContinued if the next message holds more of the same sets.
	lookupNumbered  tinyipfix.Lookup = 4
	lookupContinued tinyipfix.Lookup = 4
	lookupControl   tinyipfix.Lookup = 14
	headerSize                       = 6
	sequenceBits                     = 29
	sequenceMask                     = 1<<sequenceBits - 1

	setPosition tinyipfix.SetID = 4
	setTrace    tinyipfix.SetID = 5
)

// request says which acknowledgements a numbered message asks for.
type request uint8

const (
	noRequest request = iota
	// requestAck asks for an acknowledgement now.
	requestAck
	// requestStored asks for one now, and for another when the message is stored. It is used
	// when no more messages follow.
	requestStored
)

// ErrMalformed means that a message has a reserved Lookup, but is not of this protocol.
var ErrMalformed = errors.New("not a message of the acknowledged link")

// IsMessage reports whether a message belongs to the link rather than to a meter.
func IsMessage(message []byte) bool {
	return len(message) > 0 && message[0]&0x80 == 0 && tinyipfix.Lookup(message[0]>>2&0x0f).Reserved()
}

// distance returns how far one sequence number on the wire is past another.
func distance(from, to uint32) int {
	return int(int32((to-from)<<(32-sequenceBits)) >> (32 - sequenceBits))
}

// numbered is a message that is delivered reliably and in order.
type numbered struct {
	sequence uint32
	// page extends the template IDs of the message.
	page      uint8
	request   request
	continued bool
	body      []byte
}

func (m numbered) append(dst []byte) []byte {
	h := tinyipfix.Header{Lookup: lookupNumbered + tinyipfix.Lookup(m.request), WideSequence: true, Sequence: uint16(m.sequence)}
	if m.continued {
		h.Lookup += lookupContinued
	}
	dst = h.Append(dst, 2+len(m.body))
	dst = binary.BigEndian.AppendUint16(dst, uint16(m.page)<<13|uint16(m.sequence&sequenceMask>>16))
	return append(dst, m.body...)
}

func parseNumbered(m tinyipfix.Message) (numbered, bool) {
	flags := m.Header.Lookup - lookupNumbered
	r := request(flags &^ lookupContinued)
	if !m.Header.WideSequence || m.Header.HasSetID || r > requestStored || len(m.Body) < 3 {
		return numbered{}, false
	}
	high := binary.BigEndian.Uint16(m.Body)
	return numbered{
		sequence: (uint32(high)<<16 | uint32(m.Header.Sequence)) & sequenceMask, page: uint8(high >> 13),
		request: r, continued: flags&lookupContinued != 0, body: m.Body[2:],
	}, true
}

// position identifies a reading within a stream. In a position set, it gives that of the
// next data record.
type position struct {
	Run    buffer.Run
	Offset buffer.Offset
}

// Trace travels up every acknowledged link. If it comes back to the upstream
// that it left by, the links form a loop.
type Trace struct {
	// Origin is a random ID of that upstream, and Serial counts its traces.
	Origin uint32
	Serial uint16
	// Again says that the origin knows of a loop, and asks if it is still there.
	Again bool
	Hops  uint8
}

// Bytes returns the trace in its wire format.
func (t Trace) Bytes() []byte { return appendFixed(nil, t) }

// ParseTrace is the inverse of Trace.Bytes.
func ParseTrace(b []byte) (Trace, bool) {
	t, _, ok := parseFixed[Trace](b)
	return t, ok
}

// kind is the type of a control message. It shares the header's sequence byte
// with the version.
type kind uint8

const (
	kindHello kind = iota + 1
	kindWelcome
	kindAck
	kindPoll
	kindReset
	kindTime
)

// hello opens a session. It is followed by the child's name and, if it fits, by a query
// that asks for a detail in the welcome.
type hello struct {
	Nonce  uint32
	Stream buffer.Stream
	// Instance is the run of the child's process.
	Instance buffer.Run
	// Room is the largest reply that the child's link takes.
	Room uint8
}

// welcome is the parent's answer to a hello.
type welcome struct {
	Nonce uint32
	// First is the sequence number of the session's first message.
	First uint32
	// Stored holds the run of the last reading that the parent has stored, and the offset
	// before which it needs no reading of that run.
	Stored position
	Time   timeOfDay
	// CommitInterval is in tenths of a second.
	CommitInterval uint16
	// Mark comes from the identity of the parent's buffer.
	Mark uint16
}

// query follows the name in a hello.
type query struct {
	_ uint8 // This zero ends the name.
	// Run is that of the last reading that the child knows the parent to have stored.
	Run buffer.Run
}

// detail follows a welcome whose hello had a query.
type detail struct {
	// Has is how far the parent has taken the run of the query, or else the run
	// that it last took from. It need not be stored yet.
	Has position
	// File is a hash of the identities of the parent's buffer and of the child. Host differs
	// between parents that run on copies of one buffer.
	File, Host digest
	Flags      uint8
}

// detailComplete says that the parent has forgotten no run of the stream.
const detailComplete = 1

func (d detail) present() bool { return d.Host != 0 }

// timeOfDay is a parent's clock. Unix is 0 if it has none.
type timeOfDay struct {
	Unix         uint32
	Synchronised bool
}

// ack is an acknowledgement. It is followed by a bitmap of the messages that the parent
// holds, from Next on.
type ack struct {
	// Next is the first message that the parent has not taken.
	Next uint32
	// Unstored is how many before that it has not stored.
	Unstored uint16
	// Echo identifies the request that this answers: the low half of a message's sequence
	// number, or a poll's ID.
	Echo  uint16
	Flags uint8
}

const (
	ackEchoesMessage = 1 << iota
	ackEchoesPoll
	// ackBusy signals backpressure: the parent takes no readings for now.
	ackBusy
	// ackTruncated says that messages past the end of the bitmap may be held too.
	ackTruncated
)

// poll asks for an acknowledgement without sending data.
type poll struct {
	// Next is the first message that the child has not sent.
	Next  uint32
	ID    uint16
	Flags uint8
}

const (
	pollEarlyCommit = 1 << iota
	pollTime
)

// reset ends or refuses a session.
type reset struct {
	// Echo is the sequence number, Next or nonce of the message that caused it.
	Echo   uint32
	Reason resetReason
}

type resetReason uint8

const (
	resetNoSession resetReason = iota + 1
	resetUnreadable
	resetVersion
	resetFull
)

type timeReply struct {
	// Next and ID are those of the poll that asked.
	Next uint32
	ID   uint16
	Time timeOfDay
}

// fixed lists the parts of messages that have a fixed size.
type fixed interface {
	hello | query | welcome | detail | ack | poll | reset | timeReply | position | Trace | receipt
}

func appendFixed[T fixed](dst []byte, v T) []byte {
	dst, _ = binary.Append(dst, binary.BigEndian, v) // The size is fixed.
	return dst
}

// parseFixed decodes a T and returns the bytes after it, where a later version may add
// fields.
func parseFixed[T fixed](body []byte) (v T, rest []byte, ok bool) {
	n, err := binary.Decode(body, binary.BigEndian, &v)
	return v, body[n:], err == nil
}

func appendControl[T fixed](dst []byte, k kind, v T, tail []byte) []byte {
	h := tinyipfix.Header{Lookup: lookupControl, Sequence: version<<4 | uint16(k)}
	return append(appendFixed(h.Append(dst, binary.Size(v)+len(tail)), v), tail...)
}

func appendSet[T fixed](dst []byte, id tinyipfix.SetID, v T) []byte {
	return appendFixed(append(dst, byte(id), byte(tinyipfix.SetHeaderSize+binary.Size(v))), v)
}

// controlKind returns 0 for a message that is not a control message.
func controlKind(h tinyipfix.Header) (k kind, peerVersion uint16) {
	if h.Lookup != lookupControl || h.WideSequence || h.HasSetID {
		return 0, 0
	}
	return kind(h.Sequence & 0x0f), h.Sequence >> 4
}

const (
	helloSize   = tinyipfix.MinHeaderSize + 17
	ackSize     = tinyipfix.MinHeaderSize + 9
	resetSize   = tinyipfix.MinHeaderSize + 5
	maxNameSize = 32
	querySize   = 5
	// detailedSize is the size of a welcome with its detail. A reply must not be larger than
	// the hello, so a hello with a query is padded to this size.
	detailedSize = MinSize + 21
)

// helloTail returns what follows the fixed part of a hello of at most size bytes.
func helloTail(name string, q query, size int) []byte {
	tail := []byte(name[:min(len(name), maxNameSize, size-helloSize)])
	least := MinSize
	if size >= max(detailedSize, helloSize+len(tail)+querySize) {
		tail, least = appendFixed(tail, q), detailedSize
	}
	return append(tail, make([]byte, max(least-helloSize-len(tail), 0))...)
}

func parseHelloTail(tail []byte) (name string, q query, hasQuery bool) {
	text, _, _ := bytes.Cut(tail[:min(len(tail), maxNameSize)], []byte{0})
	if helloSize+len(tail) >= detailedSize {
		q, _, hasQuery = parseFixed[query](tail[len(text):])
	}
	return string(bytes.ToValidUTF8(text, nil)), q, hasQuery
}
