package link

import (
	"encoding/binary"
	"hash/crc32"
	"net/netip"
	"slices"

	"github.com/tinyipfix/concentrator/buffer"
)

const (
	// maxReceipts is how many parents a child remembers for one upstream.
	maxReceipts = 6
	// receiptsFormat is the first byte of a note that holds receipts.
	receiptsFormat = 0xa2
	// markNoteSize is the size of the older format of the note, mark(2) since(8), which is
	// still read.
	markNoteSize = 10
)

// Target is the URL and address that a session goes to, with the others that its
// upstream may use. Parents that were made from one disk image have the same mark, so
// only their addresses tell them apart.
type Target struct {
	URL  string
	Addr netip.Addr
	// URLs holds all of the upstream's, and Addrs all that this URL's name has.
	URLs  []string
	Addrs []netip.Addr
}

// digest is a short hash of a text. It is never 0, which stands for unknown.
type digest uint32

func digestOf(text string) digest { return digest(max(crc32.ChecksumIEEE([]byte(text)), 1)) }

// address is a Target as a receipt keeps it.
type address struct{ URL, Addr digest }

func (t Target) address() address { return address{digestOf(t.URL), digestOf(t.Addr.String())} }

// isAlternative reports whether a is another of the upstream's current addresses. An
// address that the upstream no longer has is not, because the parent that was there may
// have moved to this target.
func (t Target) isAlternative(a address) bool {
	if a.URL != digestOf(t.URL) {
		return slices.ContainsFunc(t.URLs, func(url string) bool { return digestOf(url) == a.URL })
	}
	// A name's IPv4 and IPv6 addresses usually belong to one host.
	return slices.ContainsFunc(t.Addrs, func(addr netip.Addr) bool {
		return addr != t.Addr && addr.Is4() == t.Addr.Is4() && digestOf(addr.String()) == a.Addr
	})
}

// receipt records which readings one parent has stored.
type receipt struct {
	// Mark, File and Host are those of its last welcome, which came from Address.
	Mark       uint16
	File, Host digest
	Address    address
	// Last is the position after the last reading that the parent has stored. The cursor can
	// be further on, past readings that expired, were evicted or were too large.
	Last position
	// The parent has stored the readings from Since to Last, and some before Earlier. Those
	// in between went to other parents.
	Earlier, Since buffer.Offset
}

type span struct{ start, end buffer.Offset }

func (r receipt) spans() [2]span { return [2]span{{0, r.Earlier}, {r.Since, r.Last.Offset}} }

// receipts is what the link keeps in the cursor's note. The parent that was used last is
// first.
type receipts []receipt

// parseReceipts returns none for a note that another kind of upstream has left.
func parseReceipts(note []byte, cursor buffer.Offset) (all receipts) {
	if len(note) == markNoteSize {
		since := buffer.Offset(binary.BigEndian.Uint64(note[2:]))
		return receipts{{Mark: binary.BigEndian.Uint16(note), Since: since, Last: position{Offset: cursor}}}
	}
	if len(note) == 0 || note[0] != receiptsFormat {
		return nil
	}
	for r, rest, ok := parseFixed[receipt](note[1:]); ok; r, rest, ok = parseFixed[receipt](rest) {
		all = append(all, r)
	}
	return all
}

func (all receipts) encode() []byte {
	note := []byte{receiptsFormat}
	for _, r := range all {
		note = appendFixed(note, r)
	}
	return note
}

// expectedAt returns the receipt of the parent that is probably at a target.
func (all receipts) expectedAt(t Target) receipt {
	if len(all) == 0 {
		return receipt{}
	}
	i := slices.IndexFunc(all, func(r receipt) bool { return !t.isAlternative(r.Address) })
	return all[max(i, 0)]
}

// extract removes and returns the receipt of the parent that has sent a welcome, or
// returns an empty one. latest says that no other parent has been used since.
func (all *receipts) extract(mark uint16, d detail, t Target) (r receipt, latest bool) {
	sameFile := func(r receipt) bool { return r.Mark == mark && (r.File == d.File || r.File == 0 || d.File == 0) }
	i := slices.IndexFunc(*all, func(r receipt) bool { return sameFile(r) && d.present() && r.Host == d.Host })
	if i < 0 {
		i = slices.IndexFunc(*all, func(r receipt) bool { return sameFile(r) && !t.isAlternative(r.Address) })
	}
	if i < 0 {
		return receipt{}, false
	}
	r = (*all)[i]
	// Another host at a parent's address may be its replacement, so it inherits the
	// receipt. It may also be a standby, so the first host keeps its own.
	if r.Host == d.Host || r.Host == 0 || d.Host == 0 {
		*all = slices.Delete(*all, i, i+1)
	}
	return r, i == 0
}

// push puts a receipt first, and forgets the oldest if there are too many.
func (all *receipts) push(r receipt) {
	*all = slices.Insert((*all)[:min(len(*all), maxReceipts-1)], 0, r)
}
