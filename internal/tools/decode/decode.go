// Package decode shows TinyIPFIX and Compressed IPFIX messages field by field,
// for people who write or debug firmware.
package decode

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/tinyipfix/concentrator/internal/link"
	"github.com/tinyipfix/concentrator/internal/tools/capture"
	"github.com/tinyipfix/concentrator/internal/util/plural"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// printer prints messages one after another, and keeps the totals for the last line.
type printer struct {
	listing
	catalogue *reading.Catalogue
	senders   *senders
	// undecoded is set if the current message has data that could not be shown.
	undecoded bool
	// unnamed is set once a value of an unknown element has been shown.
	unnamed bool
	records int
}

// Run explains the messages of args, each of which is a file, hex text, or "-"
// for stdin. It explains all that it can, and then returns an error if an input
// could not be read or a message is broken.
func Run(out io.Writer, stdin io.Reader, args []string, o Options) error {
	messages, inputErr := load(args, stdin, o.Input)
	if len(messages) == 0 {
		return inputErr
	}
	w := bufio.NewWriter(out)
	p := printer{catalogue: o.Catalogue, senders: scanTemplates(messages, o.Dialect)}
	var broken, undecoded int
	var firstBroken message
	for _, m := range messages {
		p.listing = listing{out: w, data: m.Data}
		p.undecoded = false
		p.message(m)
		fmt.Fprintln(w)
		if p.broken {
			broken++
			if broken == 1 {
				firstBroken = m
			}
		} else if p.undecoded {
			undecoded++
		}
	}
	if p.unnamed {
		fmt.Fprintln(w, "A field named enterprise/ID has no known type: it is shown unsigned, or as hex above 8 bytes.")
	}
	fmt.Fprintf(w, "%s, %s, %d not decoded, %d broken\n",
		plural.Count(len(messages), "message"), plural.Count(p.records, "record"), undecoded, broken)
	var brokenErr error
	if broken > 0 {
		hint := ""
		if firstBroken.From.IsValid() && o.Input.Port == 0 {
			hint = "; if that is other UDP traffic, choose the meters' port with --port"
		}
		brokenErr = fmt.Errorf("%s, starting with message %d (%s)%s",
			plural.Count(broken, "broken message"), firstBroken.number, firstBroken.position(), hint)
	}
	return errors.Join(w.Flush(), inputErr, brokenErr)
}

func (p *printer) message(m message) {
	if err := capture.CheckProtocol(m.Data); err != nil {
		p.title(m, tinyipfix.Unknown)
		p.fail(0, err)
		p.excerpt()
		return
	}
	if link.IsMessage(m.Data) {
		p.linkMessage(m)
		return
	}
	d, parsed, err := p.senders.parse(m)
	if errors.Is(err, tinyipfix.ErrAmbiguous) {
		p.title(m, tinyipfix.Unknown)
		p.failOn(fmt.Errorf("%w; choose with --dialect, and give the meter's 'dialect' in a config", err))
		p.rest("")
		return
	}
	if !d.IsCompressed() && p.senders.pinned == tinyipfix.Unknown && onlyCompressed(m.Data) {
		p.unknownCompressed(m, err)
		return
	}
	if errors.Is(err, tinyipfix.ErrLength) || errors.Is(err, tinyipfix.ErrIPFIX) {
		p.title(m, tinyipfix.Unknown)
		p.unparsed(err, d)
		return
	}
	lookup := parsed.Header.Lookup
	if lookup.Reserved() {
		d = tinyipfix.Unknown
	}
	p.title(m, d)
	wrongDialect := d != tinyipfix.Unknown && !parsed.Fits(d)
	switch {
	case wrongDialect && d.IsCompressed():
		p.fail(0, fmt.Errorf("wrong header at byte 0: the %s dialect begins with 80 to 8f", d))
	case wrongDialect:
		p.fail(0, fmt.Errorf("wrong header at byte 0: the %s dialect does not use SetID Lookup %d", d, lookup))
	}
	if d.IsCompressed() && !wrongDialect {
		p.compressedHeader(parsed.Header.Compressed, d)
	} else {
		p.header(parsed.Header)
	}
	switch {
	case err != nil:
		p.failOn(err)
		p.rest("")
	case wrongDialect:
		p.rest("")
	case len(parsed.Body) == 0:
		p.note("no records")
	case lookup.Reserved():
		p.undecoded = true
		p.rest("not decoded: no meter uses this Lookup")
	case d == tinyipfix.Unknown:
		p.noTemplate(m, len(parsed.Body), "template")
	default:
		p.senders.dialects[m.From] = d
		p.sets(m, parsed, d)
	}
	if (p.broken || p.undecoded) && !d.IsCompressed() && compressedSets(m.Data) {
		p.note("this may be Compressed IPFIX; try --dialect compressed")
	}
}

// linkMessage names a message of the acknowledged link. Its body depends on the
// session, and is not explained.
func (p *printer) linkMessage(m message) {
	const controlLookup = 14
	p.title(m, tinyipfix.Unknown)
	parsed, err := tinyipfix.Parse(m.Data)
	if err != nil {
		p.unparsed(err, tinyipfix.Unknown)
		return
	}
	kind := "a numbered message"
	if parsed.Header.Lookup == controlLookup {
		kind = "a control message"
	}
	p.undecoded = true
	p.firstWord()
	p.rest("")
	p.note("not decoded: " + kind + " of the acknowledged link between concentrators")
}

func (p *printer) title(m message, d tinyipfix.Dialect) {
	fmt.Fprintf(p.out, "Message %d (%s): %s", m.number, m.position(), plural.Count(len(m.Data), "byte"))
	if d != tinyipfix.Unknown {
		fmt.Fprintf(p.out, ", dialect %s", d)
	}
	if m.From.IsValid() {
		fmt.Fprintf(p.out, "\n  from %s to %s", m.From, m.To)
	}
	if !m.Time.IsZero() {
		fmt.Fprintf(p.out, " at %s", m.Time.Format(time.RFC3339Nano))
	}
	fmt.Fprintln(p.out)
}

// failOn marks the byte at the offset of a codec error, or else the next byte.
func (p *printer) failOn(err error) {
	offset := p.at
	if located, ok := errors.AsType[*tinyipfix.Error](err); ok {
		offset = located.Offset
	}
	p.fail(offset, err)
}

// unparsed shows a message whose header is wrong. That may be any other UDP
// traffic, so only its start is shown.
func (p *printer) unparsed(err error, d tinyipfix.Dialect) {
	p.failOn(err)
	switch {
	case errors.Is(err, tinyipfix.ErrIPFIX):
		p.row(2, "IPFIX version 10")
		p.row(2, fmt.Sprintf("IPFIX length %d", len(p.data)))
	case len(p.data) >= 2 && d.IsCompressed() && p.data[0]>>4 == compressedVersion:
		p.compressedWord()
	case len(p.data) >= 2:
		p.firstWord()
	}
	p.excerpt()
}

// excerpt shows the first few rows of the remaining bytes.
func (p *printer) excerpt() {
	const shown = 4 * bytesPerRow
	if left := len(p.data) - p.at; left > shown {
		p.row(shown, "")
		p.note("and " + plural.Count(left-shown, "more byte"))
		return
	}
	p.rest("")
}

// firstWord shows the header's first two bytes, which may be invalid.
func (p *printer) firstWord() {
	word := reading.Uint(p.data[:2])
	lookup := tinyipfix.Lookup(word >> 10 & 0x0f)
	meaning := ""
	switch {
	case lookup == tinyipfix.LookupTemplate:
		meaning = " (template)"
	case lookup == tinyipfix.LookupData:
		meaning = " (data)"
	case lookup == tinyipfix.LookupExtended:
		meaning = " (see Ext. SetID)"
	case lookup.Reserved():
		meaning = " (reserved)"
	}
	p.row(2, fmt.Sprintf("E1 %d, E2 %d, SetID Lookup %d%s, Length %d",
		word>>15, word>>14&1, lookup, meaning, word&tinyipfix.MaxMessageSize))
}

func (p *printer) header(h tinyipfix.Header) {
	p.firstWord()
	width := 1
	if h.WideSequence {
		width = 2
	}
	p.row(width, fmt.Sprintf("sequence number %d", h.Sequence))
	if h.HasSetID {
		p.row(1, fmt.Sprintf("Ext. SetID %d", h.SetID))
	}
}
