package forward

import (
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/internal/format/ipfix"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// ipfixBatch is the most bytes of readings that are sorted by meter at a time.
const ipfixBatch = 256 * 1024

// IPFIXOptions are for the format IPFIX.
type IPFIXOptions struct {
	// SingleDomain mixes all meters in observation domain 0. Otherwise each meter
	// has the domain of its ID.
	SingleDomain bool
	// OmitTypeRecords leaves out the records of RFC 5610.
	OmitTypeRecords bool
	// ReconnectInterval is the least time between two connections to one collector
	// over TCP, TLS or SCTP. RFC 7011 section 10.4.4 asks for a minute.
	ReconnectInterval time.Duration

	// A file is finished when it has RotateSize bytes, or RotateEvery after it was
	// begun. The newest Keep finished files stay. Each is unlimited if zero.
	RotateSize  int64
	RotateEvery time.Duration
	Keep        int
}

// ipfixEncoder adapts ipfix.Encoder to return the errors of aggregate.Packer.
type ipfixEncoder struct{ *ipfix.Encoder }

func (e ipfixEncoder) Add(r reading.Reading) error {
	if e.Encoder.Add(r) != nil {
		return aggregate.ErrTemplateIDs // Its only error also calls for a new session.
	}
	return nil
}

// ipfixOptions returns all options of the IPFIX encoder but the size of a message.
func (u *Upstream) ipfixOptions() ipfix.Options {
	options := ipfix.Options{
		Batch: ipfixBatch, SingleDomain: u.cfg.IPFIX.SingleDomain, TypeRecords: !u.cfg.IPFIX.OmitTypeRecords,
		TemplateEvery: u.cfg.TemplateEvery, Catalogue: u.env.Catalogue, Enterprise: u.env.Enterprise,
		Now: u.exportTime, Meter: u.describeMeter, Losses: u.losses,
	}
	// A batch that is interrupted is sent again, so it should not take long.
	if u.cfg.Rate > 0 {
		options.Batch = int(min(ipfixBatch, u.cfg.Rate))
	}
	return options
}

func newIPFIXEncoder(options ipfix.Options, size int, emit func(aggregate.Packet)) ipfixEncoder {
	options.Size = size
	return ipfixEncoder{ipfix.NewEncoder(options, func(message []byte, readings int) {
		emit(aggregate.Packet{Bytes: message, Records: readings})
	})}
}

// exportTime is when the pacer will let the next message go, or 0 if unknown.
func (u *Upstream) exportTime() uint32 {
	now, known := u.env.Clock.Now()
	if !known {
		return 0
	}
	if ready := u.pacer.ready(time.Now()); !ready.IsZero() {
		now = now.Add(time.Until(ready))
	}
	return uint32(now.Unix())
}

func (u *Upstream) describeMeter(id reading.MeterID) (a records.Announcement) {
	if u.env.MeterName != nil {
		a.Name = u.env.MeterName(id)
	}
	if u.env.MeterOrigin != nil {
		a.Node, a.Addr = u.env.MeterOrigin(id)
	}
	return a
}

func (u *Upstream) losses() ipfix.Losses {
	stats := u.cursor.Stats()
	l := ipfix.Losses{NotSent: stats.Evicted + stats.Damaged}
	u.status.update(func(s *Status) { l.NotSent += s.TooLarge + s.Expired })
	if u.env.Dropped != nil {
		l.Ignored = u.env.Dropped()
	}
	return l
}
