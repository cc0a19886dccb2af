package problem

import "sync/atomic"

// List gathers the problems that a Check finds.
type List []Problem

// Add appends a problem, unless the text is empty.
func (l *List) Add(subject, text string) {
	if text != "" {
		*l = append(*l, Problem{Subject: subject, Text: text})
	}
}

// Condition is a problem that lasts until it is cleared. It is safe for concurrent use.
type Condition struct {
	Subject string
	text    atomic.Pointer[string]
}

// Set sets the text, and reports whether it has changed. An empty text clears the problem.
func (c *Condition) Set(text string) bool {
	old := c.text.Swap(&text)
	return old == nil || *old != text
}

// Check returns the problem if it is set. Pass it to Registry.Watch.
func (c *Condition) Check() []Problem {
	var found List
	if text := c.text.Load(); text != nil {
		found.Add(c.Subject, *text)
	}
	return found
}
