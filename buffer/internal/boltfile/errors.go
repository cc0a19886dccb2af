package boltfile

import (
	"errors"
	"fmt"
	"runtime/debug"
)

var (
	// ErrDamaged means that part of the file cannot be read.
	ErrDamaged = errors.New("the file is damaged")
	// ErrNewerFormat means that a later release wrote the file.
	ErrNewerFormat = errors.New("written by a newer release")
	// ErrForeign means that the file belongs to some other program.
	ErrForeign = errors.New("this is not a buffer, so it is left alone; choose another path, or move the file away")
)

// Damaged returns an error that wraps ErrDamaged and says what is wrong.
func Damaged(format string, args ...any) error {
	return fmt.Errorf("%w: "+format, append([]any{ErrDamaged}, args...)...)
}

// failure carries an error from Must to Guard. It saves the callers of a Cursor from
// checking for an error at every step.
type failure struct{ error }

// Must panics if err is not nil. The enclosing Guard then returns err.
func Must(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// Guard runs f, and returns its error or the one that it passes to Must. Any other panic
// or memory fault, which is how bbolt reacts to a damaged file, becomes ErrDamaged.
func Guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch p := recover().(type) {
		case nil:
		case failure:
			err = p.error
		default:
			err = Damaged("%v", p)
		}
	}()
	return f()
}
