package daemon

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/mattn/go-isatty"
	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/config"
)

// trialConfig is what runs without a config file.
const trialConfig = `
listen: [{url: "udp://127.0.0.1:4739"}]
buffer: {path: buffer.db, commit_interval: 200ms}
upstreams: [{name: stdout, url: stdout}]
`

// Main runs a node as the whole process, until the context ends. Without a config
// file it prints what it hears on loopback, and keeps nothing.
func Main(ctx context.Context, configPath string) (err error) {
	var cfg *config.Config
	if configPath != "" {
		cfg, err = config.Load(configPath)
	} else {
		dir, tempErr := os.MkdirTemp("", "concentrator-")
		if tempErr != nil {
			return tempErr
		}
		defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
		cfg, err = config.Parse(filepath.Join(dir, "config.yaml"), []byte(trialConfig))
	}
	if err != nil {
		return err
	}
	// A closed pipe on standard output is one upstream's outage, not the end.
	// The end of the terminal that started the node is none either.
	ignored := make(chan os.Signal, 1)
	signal.Notify(ignored, syscall.SIGPIPE, syscall.SIGHUP)
	defer signal.Stop(ignored)
	node, err := Open(cfg, Env{Log: newLogger(cfg.Log)})
	if err != nil {
		return err
	}
	return node.Run(ctx)
}

func newLogger(cfg config.Log) zerolog.Logger {
	log := zerolog.New(os.Stderr)
	if terminal := isatty.IsTerminal(os.Stderr.Fd()); cfg.Format == config.LogText || cfg.Format == config.LogAuto && terminal {
		log = log.Output(zerolog.ConsoleWriter{Out: os.Stderr, TimeFormat: time.TimeOnly, NoColor: !terminal || os.Getenv("NO_COLOR") != ""})
	}
	return log.Level(cfg.Level).With().Timestamp().Logger()
}
