package broker

import (
	"crypto/rand"
	"errors"
	"strconv"
	"time"
)

// A replicated stream records a message's ID before it stores the message. If
// storing then fails, it keeps the ID for its whole duplicate window, and gives
// every retry one of these answers.
var (
	// errIDWithoutMessage is a duplicate with sequence 0.
	errIDWithoutMessage = errors.New("the stream calls the reading a duplicate, but has not stored it; " +
		"check its limits, and that its cluster has a majority")
	// errIDInProcess is from newer servers, which can still store or forget it.
	errIDInProcess = errors.New("the stream has not stored the reading yet; check its limits, and that its cluster has a majority")
)

const (
	// numberedIDs is how many replacements of an ID are the same in every run, so
	// that the stream drops a repeat after a crash. Later ones are random, or a new
	// run would have to try all that a long outage has used up.
	numberedIDs = 3
	// replacementsInARow bounds the tries of one message on one connection.
	replacementsInARow = 8
	// inProcessTime is how long a cluster may take to store or forget a message.
	inProcessTime = 30 * time.Second
)

// replacementIDs holds the IDs that replace those that a stream will not accept
// again. It outlasts a connection, and holds only messages of the current batch.
type replacementIDs struct {
	byOriginal map[string]replacement
	// inProcessSince is when the first errIDInProcess came, or zero.
	inProcessSince time.Time
}

type replacement struct {
	id    string
	count int
}

// current returns the ID under which a message is to be sent.
func (r *replacementIDs) current(original string) string {
	if found, ok := r.byOriginal[original]; ok {
		return found.id
	}
	return original
}

// replace gives a message a new ID if the stream's answer calls for one. It
// reports whether to send the message again at once.
func (r *replacementIDs) replace(original string, answer error) bool {
	switch {
	case errors.Is(answer, errIDInProcess):
		if r.inProcessSince.IsZero() {
			r.inProcessSince = time.Now()
		}
		if time.Since(r.inProcessSince) < inProcessTime {
			return false
		}
	case !errors.Is(answer, errIDWithoutMessage):
		return false
	}
	count := r.byOriginal[original].count + 1
	suffix := strconv.Itoa(count)
	if count > numberedIDs {
		suffix = rand.Text()
	}
	if r.byOriginal == nil {
		r.byOriginal = map[string]replacement{}
	}
	r.byOriginal[original] = replacement{original + "-" + suffix, count}
	return count%replacementsInARow != 0
}

// keepOnly forgets the messages that are not in the batch.
func (r *replacementIDs) keepOnly(batch []Message) {
	if len(r.byOriginal) == 0 {
		return
	}
	kept := map[string]replacement{}
	for _, m := range batch {
		if found, ok := r.byOriginal[m.ID]; ok {
			kept[m.ID] = found
		}
	}
	r.byOriginal = kept
}

// reset forgets all replacements, once every message of a batch has its outcome.
func (r *replacementIDs) reset() { *r = replacementIDs{} }
