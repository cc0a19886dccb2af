// Package problem collects what is wrong with a node now. Every part of the node
// reports to one Registry, and the status, the page and the metrics read from it.
package problem

import (
	"slices"
	"sync"
	"time"
)

const (
	// Recent is how long something that happened once stays a problem.
	Recent = 5 * time.Minute
	// maxEvents limits how many reports are kept in all, and maxPerSubject how many
	// about one subject.
	maxEvents     = 256
	maxPerSubject = 3
)

// Problem is one line of the status.
type Problem struct {
	// Subject names the part, such as "upstream hub".
	Subject string
	// Text gives the cause, and then the fix after a semicolon.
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
	events []event // The oldest is first.
}

type event struct {
	Problem
	at time.Time
}

// AddCheck adds a check, which List calls each time. Use it for conditions that persist.
// Call stop to remove the check.
func (r *Registry) AddCheck(check Check) (stop func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.checks = append(r.checks, &check)
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.checks = slices.DeleteFunc(r.checks, func(other *Check) bool { return other == &check })
	}
}

// Report records a one-off event, which List then shows for the duration Recent. It
// calls no other code, so it may be called under any lock.
func (r *Registry) Report(subject, text string) {
	p := Problem{subject, text}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.events = slices.DeleteFunc(r.events, func(e event) bool { return e.Problem == p })
	r.events = append(r.events, event{p, time.Now()})

	oldest, count := 0, 0
	for i, e := range slices.Backward(r.events) {
		if e.Subject == subject {
			oldest = i
			count++
		}
	}
	if count > maxPerSubject {
		r.events = slices.Delete(r.events, oldest, oldest+1)
	} else if len(r.events) > maxEvents {
		r.events = slices.Delete(r.events, 0, 1)
	}
}

// List returns what the checks find, in the order in which they were added, and
// then the recent reports.
func (r *Registry) List() []Problem {
	r.mu.Lock()
	checks := slices.Clone(r.checks)
	events := slices.Clone(r.events)
	r.mu.Unlock()

	var found []Problem
	for _, check := range checks {
		found = append(found, (*check)()...)
	}
	for _, e := range events {
		if time.Since(e.at) < Recent {
			found = append(found, e.Problem)
		}
	}
	return found
}
