package daemon

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/problem"
)

func TestRenamingAnUpstreamDoesNotMakeOldEvictionsNew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := startSoakNode(t, nil, "buffer: {path: buffer.db, max_size: 256KiB, commit_interval: 1s}\n"+
			"upstreams: [{name: old, url: 'file://later/readings.jsonl'}]")
		defer n.stop()
		meters, from := new(soakMeters), soakSender(1, 1)
		meters.define(n, from, 8)
		for round := 0; round < 100 && len(n.pipeline.EvictionProblems()) == 0; round++ {
			for range 100 {
				n.receive(from, meters.data(n, 8, 25))
			}
			time.Sleep(2 * time.Second)
		}
		if len(n.pipeline.EvictionProblems()) == 0 {
			t.Fatal("the full buffer is no problem")
		}
		n.must(os.Mkdir(filepath.Join(n.dir, "later"), 0o700))
		time.Sleep(2 * problem.Recent)
		n.receive(from, meters.data(n, 8, 1))
		time.Sleep(2 * time.Second)

		u := n.setup.Load().upstreams[0]
		n.stopUpstreams([]*upstream{u})
		n.renameCursors(map[*buffer.Cursor]string{u.cursor: "new"})
		if found := n.pipeline.LossProblems(); len(found) > 0 {
			t.Errorf("problems after the rename: %v", found)
		}
	})
}
