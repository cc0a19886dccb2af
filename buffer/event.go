package buffer

// EventKind says what a ring has done to its file of its own accord.
type EventKind uint8

const (
	// Damaged means that the file proved damaged, and that the ring goes on with
	// what was readable.
	Damaged EventKind = iota + 1
	// Rebuilt means that a new file has replaced a damaged one, or one of the
	// other byte order.
	Rebuilt
	// Shrunk means that the file was over MaxSize, and was trimmed.
	Shrunk
	// Discarded means that copies of damaged files, or entries of the caller's
	// tables, were given up for lack of room.
	Discarded
)

// Event is something that whoever runs the ring should hear of.
type Event struct {
	Kind EventKind
	// Message says it all in a sentence for the log.
	Message string
	// Readings counts those lost to damage, or evicted by shrinking, for the
	// cursor that lost most.
	Readings uint64
	// Copy is where the old file was set aside, if it was.
	Copy string
}
