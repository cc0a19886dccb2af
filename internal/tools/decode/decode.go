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

type explainer struct {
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
	e := explainer{catalogue: o.Catalogue, senders: preview(messages, o.Dialect)}
	var broken, undecoded int
	var firstBroken message
	for _, m := range messages {
		e.listing, e.undecoded = listing{out: w, data: m.Data}, false
		e.message(m)
		fmt.Fprintln(w)
		if e.broken {
			if broken++; broken == 1 {
				firstBroken = m
			}
		} else if e.undecoded {
			undecoded++
		}
	}
	if e.unnamed {
		fmt.Fprintln(w, "A field named enterprise/ID has no known type: it is shown unsigned, or as hex above 8 bytes.")
	}
	fmt.Fprintf(w, "%s, %s, %d not decoded, %d broken\n", plural.Count(len(messages), "message"), plural.Count(e.records, "record"), undecoded, broken)
	var brokenErr error
	if broken > 0 {
		hint := ""
		if firstBroken.From.IsValid() && o.Input.Port == 0 {
			hint = "; if that is other UDP traffic, choose the meters' port with --port"
		}
		brokenErr = fmt.Errorf("%s, starting with message %d (%s)%s",
			plural.Count(broken, "broken message"), firstBroken.number, firstBroken.place(), hint)
	}
	return errors.Join(w.Flush(), inputErr, brokenErr)
}

func (e *explainer) message(m message) {
	if err := capture.Foreign(m.Data); err != nil {
		e.title(m, tinyipfix.Unknown)
		e.fail(0, err)
		e.start()
		return
	}
	if link.Is(m.Data) {
		e.linkMessage(m)
		return
	}
	d, parsed, err := e.senders.parse(m)
	if errors.Is(err, tinyipfix.ErrAmbiguous) {
		e.title(m, tinyipfix.Unknown)
		e.failOn(fmt.Errorf("%w; choose with --dialect, and give the meter's 'dialect' in a config", err))
		e.rest("")
		return
	}
	if !d.IsCompressed() && e.senders.pinned == tinyipfix.Unknown && onlyCompressed(m.Data) {
		e.unknownCompressed(m, err)
		return
	}
	if errors.Is(err, tinyipfix.ErrLength) || errors.Is(err, tinyipfix.ErrIPFIX) {
		e.title(m, tinyipfix.Unknown)
		e.unparsed(err, d)
		return
	}
	lookup := parsed.Header.Lookup
	if lookup.Reserved() {
		d = tinyipfix.Unknown
	}
	e.title(m, d)
	foreign := d != tinyipfix.Unknown && !parsed.Fits(d)
	switch {
	case foreign && d.IsCompressed():
		e.fail(0, fmt.Errorf("wrong header at byte 0: the %s dialect begins with 80 to 8f", d))
	case foreign:
		e.fail(0, fmt.Errorf("wrong header at byte 0: the %s dialect does not use SetID Lookup %d", d, lookup))
	}
	if d.IsCompressed() && !foreign {
		e.compressedHeader(parsed.Header.Compressed, d)
	} else {
		e.header(parsed.Header)
	}
	switch {
	case err != nil:
		e.failOn(err)
		e.rest("")
	case foreign:
		e.rest("")
	case len(parsed.Body) == 0:
		e.note("no records")
	case lookup.Reserved():
		e.undecoded = true
		e.rest("not decoded: no meter uses this Lookup")
	case d == tinyipfix.Unknown:
		e.noTemplate(m, len(parsed.Body), "template")
	default:
		e.senders.dialects[m.From] = d
		e.sets(m, parsed, d)
	}
	if (e.broken || e.undecoded) && !d.IsCompressed() && compressedSets(m.Data) {
		e.note("this may be Compressed IPFIX; try --dialect compressed")
	}
}

// linkMessage names a message of the acknowledged link. Its body depends on the
// session, and is not explained.
func (e *explainer) linkMessage(m message) {
	const controlLookup = 14
	e.title(m, tinyipfix.Unknown)
	parsed, err := tinyipfix.Parse(m.Data)
	if err != nil {
		e.unparsed(err, tinyipfix.Unknown)
		return
	}
	kind := "a numbered message"
	if parsed.Header.Lookup == controlLookup {
		kind = "a control message"
	}
	e.undecoded = true
	e.firstWord()
	e.rest("")
	e.note("not decoded: " + kind + " of the acknowledged link between concentrators")
}

func (e *explainer) title(m message, d tinyipfix.Dialect) {
	fmt.Fprintf(e.out, "Message %d (%s): %s", m.number, m.place(), plural.Count(len(m.Data), "byte"))
	if d != tinyipfix.Unknown {
		fmt.Fprintf(e.out, ", dialect %s", d)
	}
	if m.From.IsValid() {
		fmt.Fprintf(e.out, "\n  from %s to %s", m.From, m.To)
	}
	if !m.Time.IsZero() {
		fmt.Fprintf(e.out, " at %s", m.Time.Format(time.RFC3339Nano))
	}
	fmt.Fprintln(e.out)
}

// failOn marks the byte that an error of the codec names.
func (e *explainer) failOn(err error) {
	offset := e.at
	if located, ok := errors.AsType[*tinyipfix.Error](err); ok {
		offset = located.Offset
	}
	e.fail(offset, err)
}

// unparsed shows a message whose header is wrong. That may be any other UDP
// traffic, so only its start is shown.
func (e *explainer) unparsed(err error, d tinyipfix.Dialect) {
	e.failOn(err)
	switch {
	case errors.Is(err, tinyipfix.ErrIPFIX):
		e.row(2, "IPFIX version 10")
		e.row(2, fmt.Sprintf("IPFIX length %d", len(e.data)))
	case len(e.data) >= 2 && d.IsCompressed() && e.data[0]>>4 == compressedVersion:
		e.compressedWord()
	case len(e.data) >= 2:
		e.firstWord()
	}
	e.start()
}

// start shows the first of the bytes that are left.
func (e *explainer) start() {
	const shown = 4 * bytesPerRow
	if left := len(e.data) - e.at; left > shown {
		e.row(shown, "")
		e.note("and " + plural.Count(left-shown, "more byte"))
		return
	}
	e.rest("")
}

// firstWord shows the header's first two bytes, which need not be sound.
func (e *explainer) firstWord() {
	word := reading.Uint(e.data[:2])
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
	e.row(2, fmt.Sprintf("E1 %d, E2 %d, SetID Lookup %d%s, Length %d", word>>15, word>>14&1, lookup, meaning, word&tinyipfix.MaxMessageSize))
}

func (e *explainer) header(h tinyipfix.Header) {
	e.firstWord()
	width := 1
	if h.WideSequence {
		width = 2
	}
	e.row(width, fmt.Sprintf("sequence number %d", h.Sequence))
	if h.HasSetID {
		e.row(1, fmt.Sprintf("Ext. SetID %d", h.SetID))
	}
}
