package simulate

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tinyipfix/concentrator/internal/util/csvfile"
	"github.com/tinyipfix/concentrator/internal/util/plural"
)

// missingValues are what spreadsheets, loggers and databases write for no value.
var missingValues = []string{"", "-", "–", "—", "na", "n/a", "nan", "null", "none", `\n`, "#n/a", "#div/0!", "#value!", "#num!"}

// skipIncomplete removes the rows that lack a value to send, and adds a note that says
// how many there were. A record has no way to leave a field empty.
func (s *sheet) skipIncomplete() error {
	columns := s.valueColumns()
	var complete []csvfile.Row
	var first error
	for _, r := range s.rows {
		column := s.missingColumn(r, columns)
		if column == noColumn {
			complete = append(complete, r)
		} else if first == nil {
			first = s.errorAt(r, column, errors.New("is the first"))
		}
	}
	switch {
	case len(complete) == 0:
		return fmt.Errorf("every row has a missing value (%w); choose columns with --field", first)
	case first != nil:
		s.notes = append(s.notes, fmt.Sprintf("skipped %s of %d for a missing value (%v)",
			plural.Count(len(s.rows)-len(complete), "row"), len(s.rows), first))
	}
	s.rows = complete
	return nil
}

// missingColumn returns the first column whose value is missing, or noColumn. A meter's
// name is missing only if it is empty, since a meter may be named "NA".
func (s *sheet) missingColumn(r csvfile.Row, columns []int) int {
	if s.meter != noColumn && r.Cells[s.meter] == "" {
		return s.meter
	}
	for _, column := range columns {
		if slices.Contains(missingValues, strings.ToLower(r.Cells[column])) {
			return column
		}
	}
	return noColumn
}
