package ipfix

import (
	"slices"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// processID stands for the node wherever a scope asks for one of its processes.
const processID = 1

// describeMeter adds a record with the meter's name and address, once per session.
func (e *Encoder) describeMeter(meter reading.MeterID) {
	if e.session.named[meter] {
		return
	}
	if a := e.options.Meter(meter); a != (records.Announcement{}) {
		e.addMeter(meter, a)
	}
	e.markNamed(meter)
}

func (e *Encoder) addAnnouncement(meter reading.MeterID, a records.Announcement) {
	// This node's config may have its own name for the meter.
	if here := e.options.Meter(meter); here.Name != "" && here.Node == a.Node && here.Addr == a.Addr {
		a.Name = here.Name
	}
	e.addMeter(meter, a)
	e.markNamed(meter)
}

func (e *Encoder) markNamed(meter reading.MeterID) {
	if len(e.session.named) >= maxDomains {
		clear(e.session.named)
	}
	e.session.named[meter] = true
}

func (e *Encoder) addMeter(meter reading.MeterID, a records.Announcement) {
	domain := e.domainOf(meter)
	name := "meter"
	fields := []reading.Field{meterField}
	if domain != 0 {
		name, fields[0] = "domain", iana(idDomain, 4)
	}
	v := be.AppendUint32(e.batch.values, uint32(meter))
	if addr := a.Addr.Addr(); addr.IsValid() {
		if addr.Is4() {
			name, fields = name+"4", append(fields, iana(idExporterIPv4, 4))
		} else {
			name, fields = name+"6", append(fields, iana(idExporterIPv6, 16))
		}
		fields = append(fields, iana(idExporterPort, 2))
		v = be.AppendUint16(append(v, addr.AsSlice()...), a.Addr.Port())
	}
	fields = append(fields, e.own(records.IDNodeName, variableLength), e.own(records.IDMeterName, variableLength))
	e.addRecord(domain, e.template(name, 1, fields...), appendText(appendText(v, a.Node), a.Name))
}

// Losses counts what will never reach the collector.
type Losses struct {
	// NotSent counts the readings that were buffered for it but never sent. Ignored counts
	// those that the node could not accept.
	NotSent, Ignored uint64
}

type lossKind int

const (
	notSent lossKind = iota
	ignored
)

// lossTotal is a count of losses, with the times at which it first and last grew.
type lossTotal struct {
	count       uint64
	first, last uint32
}

func (e *Encoder) lossTemplate(kind lossKind) *template {
	if kind == notSent { // RFC 7011 section 4.3.
		return e.template("not sent", 1, iana(idExportingProcess, 4), iana(idNotSentFlows, 8), timeField, timeField)
	}
	// RFC 7119 section 10.1, a mediator's form of RFC 7011 section 4.2.
	return e.template("ignored", 2, iana(idDomain, 4), iana(idIntermediateProcess, 4), iana(idIgnoredRecords, 8),
		timeField, timeField)
}

// addLosses adds the totals that have changed since they were last sent in this
// session.
func (e *Encoder) addLosses() {
	now, before := e.options.Losses(), e.session.reported
	if now.NotSent != before.NotSent {
		e.addLoss(notSent, now.NotSent)
	}
	if now.Ignored != before.Ignored {
		e.addLoss(ignored, now.Ignored)
	}
	e.session.reported = now
}

func (e *Encoder) addLoss(kind lossKind, count uint64) {
	t := &e.losses[kind]
	if count != t.count {
		t.last = e.options.Now()
		if t.count == 0 {
			t.first = t.last
		}
		t.count = count
	}
	v := e.batch.values
	if kind == ignored {
		v = be.AppendUint32(v, 0) // All domains.
	}
	v = be.AppendUint64(be.AppendUint32(v, processID), count)
	e.addRecord(0, e.lossTemplate(kind), be.AppendUint32(be.AppendUint32(v, t.first), t.last))
}

// writeAnonymization writes the records of RFC 6235 if the template's positions
// are coarsened.
func (e *Encoder) writeAnonymization(t *template) {
	// The grid is fixed, so a position always falls in the same bin.
	const stable, binning = 3, 3
	if !slices.ContainsFunc(t.fields, func(f reading.Field) bool { return f == e.own(location.IDCoarsening, 4) }) {
		return
	}
	for i, f := range t.fields {
		if f != draft(location.IDLatitude, 8) && f != draft(location.IDLongitude, 8) {
			continue
		}
		record := be.AppendUint32(be.AppendUint16(be.AppendUint16(nil, t.id), uint16(f.Key.ID)), uint32(f.Key.Enterprise))
		record = be.AppendUint16(be.AppendUint16(be.AppendUint16(record, uint16(i)), stable), binning)
		e.writeOption(e.template("anonymization", 4,
			iana(idTemplate, 2), iana(idElement, 2), iana(idEnterprise, 4), iana(idElementIndex, 2),
			iana(idAnonymizationFlags, 2), iana(idAnonymizationTechnique, 2)), record)
	}
}

// writeInvalid writes which element the meter declared for each field of the template
// that is exported as idInvalid.
func (e *Encoder) writeInvalid(t *template) {
	for _, f := range t.invalid {
		record := be.AppendUint16(be.AppendUint16(nil, t.id), uint16(f.index))
		record = be.AppendUint16(be.AppendUint32(record, uint32(f.key.Enterprise)), uint16(f.key.ID))
		e.writeOption(e.template("invalid", 2,
			iana(idTemplate, 2), iana(idElementIndex, 2), iana(idEnterprise, 4), iana(idElement, 2)), record)
	}
}

// CheckpointSize is the length of the field that Checkpoint leaves to the caller.
const CheckpointSize = 40

// Checkpoint emits a message that ends in CheckpointSize zeros, in which the writer of
// a file can record its progress.
func (e *Encoder) Checkpoint() {
	e.begin(0)
	e.writeOption(e.template("checkpoint", 1, iana(idExportingProcess, 4), e.own(idCheckpoint, CheckpointSize)),
		append(be.AppendUint32(nil, processID), make([]byte, CheckpointSize)...))
	e.send(0)
}
