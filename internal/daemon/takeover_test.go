package daemon

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/config"
)

// Opening the other file can take seconds, in which the node still reloads.
func TestTakeoverKeepsTheResultsOfReloads(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := t.TempDir()
	path := filepath.Join(dir, "config.yaml")
	write := func(upstream string) {
		t.Helper()
		text := "listen: [{url: 'udp://127.0.0.1:0'}]\nbuffer: {path: b.db, trust_ram: true}\nupstreams: [" + upstream + "]\n"
		check(os.WriteFile(path, []byte(text), 0o600))
	}
	env := Env{Log: zerolog.Nop(), Load: func() (*config.Config, error) { return config.Load(path) }}
	write("{name: before, url: stdout}")
	cfg, err := env.Load()
	check(err)
	old, err := Open(cfg, env)
	check(err)
	check(os.Remove(cfg.Buffer.Path))
	next, err := old.openSuccessor()
	check(err)

	write("{name: after, url: stdout}")
	check(old.reload(true))
	write("{")
	if old.reload(false) == nil {
		t.Fatal("a broken config was accepted")
	}
	stop := func(n *Node) {
		s := n.setup.Load()
		n.stopUpstreams(s.upstreams)
		s.local.stop()
		n.committer.Stop()
		for _, l := range s.listeners {
			l.Stop()
			check(l.Close())
		}
	}
	stop(old)
	check(next.takeOver(old))
	stop(next)
	check(next.close())

	s := next.setup.Load()
	if name := s.cfg.Upstreams[0].Name; name != "after" {
		t.Errorf("the upstream is %q, so the reload was undone", name)
	}
	if s.reloadErr == nil {
		t.Error("the refused reload is no longer a problem")
	}
}
