package buffer

// EventKind says what a ring has done to its file without being asked.
type EventKind uint8

const (
	// Damaged means that the file was found damaged, and that the ring continues with what
	// was readable.
	Damaged EventKind = iota + 1
	// Rebuilt means that a new file has replaced a damaged one, or one of the
	// other byte order.
	Rebuilt
	// Shrunk means that the file was over MaxSize, and was trimmed.
	Shrunk
	// Discarded means that kept damaged files, or entries of the caller's tables, were
	// deleted for lack of room.
	Discarded
)

// Event is something that the operator should be told about.
type Event struct {
	Kind EventKind
	// Message describes the event in one sentence, for the log.
	Message string
	// Readings counts the readings lost to damage, or evicted by shrinking, for the cursor
	// that lost the most.
	Readings uint64
	// Copy is where the old file was set aside, if it was.
	Copy string
}

func (r *Ring) report(e Event) {
	if r.options.Report != nil {
		r.options.Report(e)
	}
}
