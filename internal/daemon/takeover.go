package daemon

import (
	"errors"
	"fmt"

	"github.com/tinyipfix/concentrator/internal/config"
)

// openSuccessor opens the file that has replaced the node's own at buffer.path. The node keeps
// running meanwhile, and also if this fails.
func (n *Node) openSuccessor() (*Node, error) {
	cfg := *n.setup.Load().cfg
	// The default max_size depends on the filesystem, and one that is too low would evict
	// readings. So read the config again if the file has moved to or from RAM.
	if _, inRAM := config.MaxSizeInRAM(cfg.Buffer.Path); inRAM != cfg.Buffer.InRAM && n.env.Load != nil {
		loaded, err := n.env.Load()
		if err != nil {
			return nil, err
		}
		if loaded.Buffer.Path != cfg.Buffer.Path {
			return nil, errors.New("buffer.path has changed in the config; change it back")
		}
		cfg.Buffer, cfg.Limits = loaded.Buffer, loaded.Limits
	}
	next, err := openBuffer(&cfg, n.env)
	if err != nil {
		return nil, err
	}
	next.reloads = n.reloads
	return next, nil
}

// takeOver makes a node from openSuccessor ready to run in place of one that has
// stopped. It moves the old node's backlog and state, and closes it.
//
// The children's positions are not moved. To them this is a parent that was
// restored from a backup, so they repeat what they still hold.
func (n *Node) takeOver(old *Node) error {
	defer func() { _ = old.close() }() // Its drive may be gone.
	old.admin.close()
	old.pipeline.CloseWindows()
	_ = old.pipeline.Commit() // If this fails, MoveBacklog still moves the uncommitted readings.

	// A reload may have come since openSuccessor.
	last := old.setup.Load()
	cfg := *last.cfg
	if cfg.Buffer.InRAM != n.cfg.Buffer.InRAM {
		cfg.Buffer, cfg.Limits = n.cfg.Buffer, n.cfg.Limits
	}
	n.cfg = &cfg

	stateErr := n.pipeline.CopyStateFrom(old.pipeline)
	// The sockets come first, so that they queue what arrives during the move.
	if err := n.openParts(); err != nil {
		return errors.Join(err, n.close())
	}
	// The config file has not been read again, so a refused reload is still a problem.
	first := *n.setup.Load()
	first.reloadErr = last.reloadErr
	n.publish(&first)

	moved, err := old.ring.MoveBacklog(n.ring, n.pipeline.Commit)
	n.log.Warn().Str("buffer", n.storage.path).Uint64("moved", moved).
		Msg("another buffer file has appeared at the path, as when a drive is mounted late; " +
			"the node goes on with it, and has moved its waiting readings there")
	if err := errors.Join(stateErr, err); err != nil {
		n.storage.warn("buffer file", fmt.Sprintf("not all could be moved from the previous file (%v); check the storage. "+
			"If a mount hides that file, start the node once without the mount", err))
	}
	return nil
}
