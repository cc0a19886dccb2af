// Package link is the acknowledged link between two concentrators, which
// docs/internals/link.md specifies. Child and Parent are its two state machines. They do
// no I/O and are given the time, so that tests can simulate them.
//
// The code uses the terms of the specification:
//
//   - A stream is one cursor of one child's buffer. It outlasts sessions.
//   - A run is a random number that a buffer draws each time it is opened. A reading keeps
//     the run that stored it. The instance is the run of the child's current process.
//   - A position is a run and an offset. The parent recognises duplicates by it.
//   - A message is taken once the parent has applied it and all before it. The child then
//     stops resending it. One that arrives out of order is held until its turn.
//   - A message is stored once its readings are committed too. The child then confirms them.
//   - A receipt is the child's record of what one parent has stored. It lets the child
//     detect a parent that was restored from a backup.
package link
