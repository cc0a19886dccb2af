package logqueue

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
)

// gate takes nothing until it is opened.
type gate struct {
	open chan struct{}
	bytes.Buffer
}

func (g *gate) Write(line []byte) (int, error) {
	<-g.open
	return g.Buffer.Write(line)
}

func TestLinesAreWrittenInOrderOrCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lines, lineSize = 20000, 8
		out := &gate{open: make(chan struct{})}
		w := New(out)
		var want strings.Builder
		for i := range lines {
			fmt.Fprintf(w, "%07d\n", i)
			if i < maxQueued/lineSize {
				fmt.Fprintf(&want, "%07d\n", i)
			}
		}
		close(out.open)
		synctest.Wait()
		fmt.Fprintln(io.MultiWriter(w, &want), "later")
		w.Close()
		if dropped := w.Dropped().Lines; out.String() != want.String() || dropped != lines-maxQueued/lineSize {
			t.Errorf("%d bytes were written, not %d; %d lines were dropped", out.Len(), want.Len(), dropped)
		}
	})
}
