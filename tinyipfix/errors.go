package tinyipfix

import (
	"errors"
	"fmt"
)

// Every error from parsing is an *Error that wraps one of these.
var (
	// ErrLength means that the header is cut short, or that its Length is not
	// the size of the message.
	ErrLength = errors.New("wrong message length")
	// ErrIPFIX means that the message is plain IPFIX (RFC 7011).
	ErrIPFIX = errors.New("plain IPFIX, not TinyIPFIX")
	// ErrSet means that the sets do not fill the message.
	ErrSet = errors.New("malformed set")
	// ErrTemplate means that a template is malformed or cannot be used.
	ErrTemplate = errors.New("malformed template")
	// ErrRecord means that a data set is not a whole number of records.
	ErrRecord = errors.New("data does not match its template")
	// ErrAmbiguous means that a message is valid in two dialects, so the sender's dialect
	// has to be specified.
	ErrAmbiguous = errors.New("ambiguous dialect")
)

// Error says where and why a message cannot be read.
type Error struct {
	// Offset is the index in the message of the first byte that is wrong.
	Offset int
	// Err is one of the sentinel errors of this package.
	Err    error
	detail string
}

func (e *Error) Error() string {
	return fmt.Sprintf("%v at byte %d: %s", e.Err, e.Offset, e.detail)
}

func (e *Error) Unwrap() error { return e.Err }
