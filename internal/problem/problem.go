// Package problem collects what is wrong with a node now. Every part of the node
// reports to one Registry, and the status, the page and the metrics read from it.
package problem

import (
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	// Recent is how long something that happened once stays a problem.
	Recent = 5 * time.Minute
	// maxEvents bounds the subjects that Report remembers.
	maxEvents = 256
)

// Problem is one line of the status.
type Problem struct {
	// Subject names the part, such as "upstream hub".
	Subject string
	// Text gives the cause, and then the cure after a semicolon.
	Text string
}

func (p Problem) String() string { return p.Subject + ": " + p.Text }

// A Check returns the problems that a part has at this moment. It may be called
// from any goroutine, and never under the pipeline's lock, which it may take.
type Check func() []Problem

// Registry is safe for concurrent use. The zero value is empty.
type Registry struct {
	mu     sync.Mutex
	checks []*Check
	events map[string]event
}

type event struct {
	text string
	at   time.Time
}

// Watch adds a check for conditions that last. Call stop when the part is gone.
func (r *Registry) Watch(check Check) (stop func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.checks = append(r.checks, &check)
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.checks = slices.DeleteFunc(r.checks, func(other *Check) bool { return other == &check })
	}
}

// Report notes something that has just happened. It is a problem for Recent, or
// until the next report about the same subject. Report never waits, so it may be
// called under any lock.
func (r *Registry) Report(subject, text string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.events == nil {
		r.events = map[string]event{}
	}
	_, known := r.events[subject]
	if !known && len(r.events) >= maxEvents {
		r.forgetOldLocked()
	}
	if known || len(r.events) < maxEvents {
		r.events[subject] = event{text, time.Now()}
	}
}

func (r *Registry) forgetOldLocked() {
	maps.DeleteFunc(r.events, func(_ string, e event) bool { return time.Since(e.at) >= Recent })
}

// List returns what the checks find, in the order in which they were added, and
// then the recent reports.
func (r *Registry) List() []Problem {
	r.mu.Lock()
	r.forgetOldLocked()
	checks := slices.Clone(r.checks)
	var reported []Problem
	for _, subject := range slices.Sorted(maps.Keys(r.events)) {
		reported = append(reported, Problem{subject, r.events[subject].text})
	}
	r.mu.Unlock()

	var found []Problem
	for _, check := range checks {
		found = append(found, (*check)()...)
	}
	return append(found, reported...)
}
