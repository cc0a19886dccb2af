package inspect

import (
	"fmt"
	"io"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
)

// progressEvery is the time between progress lines. A shorter run shows none.
const progressEvery = 2 * time.Second

// progress writes whole lines, which suit a log as well as a terminal.
type progress struct {
	out   io.Writer
	doing string
	last  time.Time
}

func newProgress(out io.Writer, doing string) *progress {
	return &progress{out: out, doing: doing, last: time.Now()}
}

func (p *progress) due() bool {
	if time.Since(p.last) < progressEvery {
		return false
	}
	p.last = time.Now()
	return true
}

func (p *progress) bytes(done, total buffer.Size) {
	if p.due() {
		fmt.Fprintf(p.out, "%s: %s of %s\n", p.doing, done, total)
	}
}

func (p *progress) readings(done uint64) {
	if done%1024 == 0 && p.due() {
		fmt.Fprintf(p.out, "%s: %d readings\n", p.doing, done)
	}
}
