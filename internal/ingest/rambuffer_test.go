package ingest

import (
	"encoding/binary"
	"runtime"
	"testing"

	"github.com/tinyipfix/concentrator/internal/link"
)

func TestPostponedCheckpointsLevelOffInALongOutage(t *testing.T) {
	parent := link.NewParent(link.ParentConfig{MaxChildren: 10})
	v := &ramBuffer{pipeline: &Pipeline{children: &children{parent: parent}}}
	heapAfter := func(commits int) int64 {
		for i := range commits {
			// A child that is restored is in the next checkpoint, as one that sends is.
			parent.Restore(binary.BigEndian.AppendUint64(nil, uint64(i%10)), make([]byte, 20))
			v.postpone(parent.Save(func(_, _ []byte) {}))
		}
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	const day = 8640
	first := heapAfter(day)
	growth := heapAfter(30*day) - first
	t.Logf("30 more days take %d bytes", growth)
	if growth > 1<<20 || len(v.postponed) != maxPostponed {
		t.Errorf("%d checkpoints wait", len(v.postponed))
	}
}
