package simulate

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/big"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/internal/util/textfile"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// maxCSVSize limits memory use, since the whole file is read and checked before anything is sent.
const maxCSVSize = 32 << 20

// noColumn is the index of a column that the user did not name.
const noColumn = -1

// CSVOptions say how rows become readings. All are optional.
type CSVOptions struct {
	// MeterColumn tells meters apart. Without it all rows are of one meter.
	MeterColumn string
	// SequenceColumn becomes the header's sequence number, modulo 65536.
	SequenceColumn string
	// TimeColumn orders the rows. It holds numbers or dates.
	TimeColumn string
	// DateOrder is "day-first" or "month-first". If empty, the file has to show which.
	DateOrder string
	// TimeUnit is what 1 in TimeColumn stands for. Zero means a second, unless
	// the numbers are Unix times in milli-, micro- or nanoseconds.
	TimeUnit time.Duration
	// Speed paces the rows by TimeColumn: 1 is as recorded, and 0 is not at all.
	Speed float64
	// Fields are each COLUMN[=PEN/ID][:TYPE[:SCALE]]. None means every other
	// numeric column.
	Fields []string
	// Decimal is "point" or "comma". If empty, the file has to show which.
	Decimal  string
	Dialects Dialects
}

func (o CSVOptions) check() error {
	switch {
	case o.TimeColumn == "" && (o.Speed != 0 || o.TimeUnit != 0 || o.DateOrder != ""):
		return errors.New("--speed, --time-unit and --date-order need --time-column")
	case o.DateOrder != "" && o.DateOrder != dayFirst && o.DateOrder != monthFirst:
		return fmt.Errorf("--date-order must be day-first or month-first, not %q", o.DateOrder)
	case o.TimeUnit < 0:
		return fmt.Errorf("--time-unit must be above 0, not %s", o.TimeUnit)
	case o.Decimal != "" && o.Decimal != "point" && o.Decimal != "comma":
		return fmt.Errorf("--decimal must be point or comma, not %q", o.Decimal)
	case o.SequenceColumn != "" && slices.Contains(o.Dialects, tinyipfix.ESP32):
		return errors.New("esp32 counts its templates too, so it cannot carry --sequence-column; " +
			"use --dialect rfc8272, bare or arduino")
	case o.SequenceColumn != "" && o.Dialects.anyCompressed():
		return errors.New("compressed and vermont cannot carry --sequence-column; use --dialect rfc8272, bare or arduino")
	}
	return checkAmount("--speed", o.Speed)
}

// CSV returns a script with one data message for each row of the file.
func CSV(path string, o CSVOptions) (Script, error) {
	if err := o.check(); err != nil {
		return Script{}, err
	}
	text, err := textfile.Read(path, maxCSVSize)
	if err != nil {
		return Script{}, err
	}
	s, err := parseCSV(text, o)
	if err != nil {
		return Script{}, fmt.Errorf("%s: %w", path, err)
	}
	return s, nil
}

// sheet is a table together with the role of each column.
type sheet struct {
	*table
	meter, sequence, time int
	fields                []field
	mark                  byte
	notes                 []string
}

func parseCSV(text []byte, o CSVOptions) (Script, error) {
	t, err := readTable(string(text))
	if err != nil {
		return Script{}, err
	}
	s := sheet{table: t}
	if err := s.assignColumns(o); err != nil {
		return Script{}, err
	}
	if err := s.skipIncomplete(); err != nil {
		return Script{}, err
	}
	s.mark, err = s.chooseMark(o.Decimal)
	if err != nil {
		return Script{}, err
	}
	records := make([][]byte, len(t.rows))
	elements := make([]reading.Element, len(s.fields))
	for i := range s.fields {
		if err := t.encodeField(&s.fields[i], s.mark, records); err != nil {
			return Script{}, err
		}
		elements[i] = s.fields[i].element
	}
	return s.script(o, elements, records)
}

func (s *sheet) assignColumns(o CSVOptions) error {
	var err error
	find := func(flag, name string) int {
		column := noColumn
		if name != "" && err == nil {
			column, err = s.column(flag, name)
		}
		return column
	}
	s.meter = find("--meter-column", o.MeterColumn)
	s.sequence = find("--sequence-column", o.SequenceColumn)
	s.time = find("--time-column", o.TimeColumn)
	if err != nil {
		return err
	}
	for _, spec := range o.Fields {
		f, err := s.parseField(spec)
		if err != nil {
			return err
		}
		s.fields = append(s.fields, f)
	}
	for column, name := range s.header {
		switch {
		case len(o.Fields) > 0 || column == s.meter || column == s.sequence || column == s.time:
		case name == "":
			s.notes = append(s.notes, fmt.Sprintf("column %d is left out: it has no name", column+1))
		case s.numeric(column):
			s.fields = append(s.fields, field{column: column})
		default:
			s.notes = append(s.notes, fmt.Sprintf("column %.40q is left out: it is not numeric", name))
		}
	}
	if len(s.fields) == 0 {
		return fmt.Errorf("no numeric column is left to send among %.40q; name one with --field", s.header)
	}
	return s.nameFields(s.fields)
}

func (s *sheet) chooseMark(given string) (byte, error) {
	switch given {
	case "point":
		return '.', nil
	case "comma":
		return ',', nil
	}
	return s.decimalMark(s.valueColumns())
}

// valueColumns returns the columns that are used, except the meter's.
func (s *sheet) valueColumns() []int {
	columns := []int{s.sequence, s.time}
	for _, f := range s.fields {
		columns = append(columns, f.column)
	}
	return slices.DeleteFunc(columns, func(c int) bool { return c == noColumn })
}

// script puts each record into a message, in the order of the rows' times.
func (s *sheet) script(o CSVOptions, elements []reading.Element, records [][]byte) (Script, error) {
	sequences, wide, err := s.sequences()
	if err != nil {
		return Script{}, err
	}
	seconds, err := s.seconds(o.TimeUnit, o.DateOrder)
	if err != nil {
		return Script{}, err
	}
	byTime := make([]int, len(s.rows))
	for i := range byTime {
		byTime[i] = i
	}
	order.Stable(byTime, func(a, b int) int { return cmp.Compare(seconds[a], seconds[b]) })

	var meters []*firmware
	var datagrams []Datagram
	index := map[string]int{}
	for _, i := range byTime {
		name := ""
		if s.meter != noColumn {
			name = s.rows[i].Cells[s.meter]
		}
		meter, known := index[name]
		if !known {
			meter = len(meters)
			if meter == MaxMeters {
				tooMany := fmt.Errorf("is one meter more than the limit of %d; check --meter-column", MaxMeters)
				return Script{}, s.errorAt(s.rows[i], s.meter, tooMany)
			}
			index[name] = meter
			meters = append(meters, newFirmware(o.Dialects.of(meter), elements))
		}
		if sequences != nil {
			meters[meter].header = tinyipfix.Header{Sequence: sequences[i], WideSequence: wide}
		}
		template, data, err := meters[meter].frame(records[i])
		if err != nil {
			return Script{}, fmt.Errorf("%d fields are too many (%w); choose fewer with --field", len(elements), err)
		}
		at, err := scaleTime(seconds[i]-seconds[byTime[0]], o.Speed)
		if err != nil {
			return Script{}, err
		}
		if template != nil {
			datagrams = append(datagrams, Datagram{Meter: meter, At: at, Data: template})
		}
		datagrams = append(datagrams, Datagram{Meter: meter, At: at, Data: data, Readings: 1})
	}
	return Script{Meters: len(meters), Datagrams: slices.Values(datagrams), Elements: elements, Notes: s.notes}, nil
}

// sequences returns each row's sequence number, and whether they need 16 bits. If all are
// below 256 they are sent in 8 bits, so that they wrap as they did on the real meter.
func (s *sheet) sequences() (sequences []uint16, wide bool, err error) {
	if s.sequence == noColumn {
		return nil, false, nil
	}
	values, err := s.numbers(s.sequence, s.mark)
	if err != nil {
		return nil, false, err
	}
	for i, v := range values {
		n, err := toWire(v.Rat(), reading.Unsigned64)
		if err != nil {
			return nil, false, s.errorAt(s.rows[i], s.sequence,
				errors.New("is not a counter; --sequence-column needs whole numbers from 0 up"))
		}
		sequences = append(sequences, uint16(n))
		wide = wide || n > math.MaxUint8
	}
	return sequences, wide, nil
}

// seconds returns each row's time, counted from that of the first row.
func (s *sheet) seconds(unit time.Duration, dateOrder string) ([]float64, error) {
	seconds := make([]float64, len(s.rows))
	if s.time == noColumn {
		return seconds, nil
	}
	if !s.numeric(s.time) {
		times, err := s.dates(dateOrder)
		if err != nil {
			return nil, err
		}
		for i, t := range times {
			seconds[i] = t.Sub(times[0]).Seconds()
		}
		return seconds, nil
	}
	values, err := s.numbers(s.time, s.mark)
	if err != nil {
		return nil, err
	}
	first := values[0].Rat()
	if unit == 0 {
		// As seconds, 1e11 would be after the year 5000.
		unit = time.Second
		for size, _ := first.Float64(); size >= 1e11 && unit > time.Nanosecond; size /= 1000 {
			unit /= 1000
		}
	}
	for i, v := range values {
		ticks, _ := new(big.Rat).Sub(v.Rat(), first).Float64()
		seconds[i] = ticks * unit.Seconds()
		if math.IsInf(seconds[i], 0) {
			return nil, s.errorAt(s.rows[i], s.time, errors.New("is too far from the first row's time; fix or remove the row"))
		}
	}
	return seconds, nil
}
