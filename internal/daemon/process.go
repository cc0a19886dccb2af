package daemon

import (
	"context"
	"errors"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"syscall"
	"time"

	"github.com/mattn/go-isatty"
	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/status/admin"
	"github.com/tinyipfix/concentrator/internal/util/logqueue"
)

// trialConfig is the config of a node that is run without a config file.
const trialConfig = `
listen: [{url: "udp://127.0.0.1:4739"}]
buffer: {path: buffer.db, commit_interval: 200ms, trust_ram: true}
upstreams: [{name: stdout, url: stdout}]
admin: {socket: ` + admin.TrialSocket + `}
`

// Main runs a node as the whole process, until the context ends. Without a config
// file it prints what it hears on loopback, and keeps nothing. zoneErr is the error
// in finding the time zone, if there was one.
func Main(ctx context.Context, configPath string, zoneErr error) (err error) {
	// A closed pipe on standard output is an outage of one upstream, and must not end the process.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	if os.Getenv("GOGC") == "" {
		limitGarbage(struct{}{})
	}
	systemd := newSystemdNotifier()
	env := Env{
		Ready:    func() { systemd.notify("READY=1") },
		Reloaded: func(cfg *config.Config) { zerolog.SetGlobalLevel(cfg.Log.Level) },
	}
	var cfg *config.Config
	var warnings []string
	if configPath != "" {
		env.Load = func() (*config.Config, error) {
			cfg, warnings, err := config.LoadWithWarnings(configPath)
			logWarnings(env.Log, warnings)
			return cfg, err
		}
		cfg, warnings, err = config.LoadWithWarnings(configPath)
	} else {
		dir, tempErr := admin.MakeTrialFolder()
		if tempErr != nil {
			return tempErr
		}
		defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
		cfg, err = config.Parse(filepath.Join(dir, "config.yaml"), []byte(trialConfig))
	}
	if err != nil {
		return err
	}
	logQueue := logqueue.New(admin.Printable(os.Stderr))
	defer logQueue.Close()
	env.Log, env.LogDropped = newLogger(logQueue, cfg.Log.Format), logQueue.Dropped
	env.Reloaded(cfg)
	logWarnings(env.Log, warnings)
	env.ZoneError = zoneErr
	stopWaiting := systemd.extendStart()
	node, err := Open(cfg, env)
	stopWaiting()
	if err != nil {
		return err
	}

	var background sync.WaitGroup
	defer background.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	background.Go(func() { systemd.runWatchdog(ctx, node.ping) })
	background.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangups:
				_ = node.Reload(ctx, false) // The node logs the outcome.
			}
		}
	})
	return node.Run(ctx)
}

// limitGarbage lowers the GC percentage as the heap grows, so that a large heap, as in a
// flood, does not double between collections. It runs again after each collection.
func limitGarbage(struct{}) {
	const headroom, minPercent = 4 << 20, 20
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(int(max(100*headroom/max(live[0].Value.Uint64(), headroom), minPercent)))
	runtime.AddCleanup(new(*byte), limitGarbage, struct{}{})
}

func logWarnings(log zerolog.Logger, warnings []string) {
	for _, warning := range warnings {
		log.Warn().Msg(warning)
	}
}

func newLogger(out io.Writer, format config.LogFormat) zerolog.Logger {
	log := zerolog.New(out)
	terminal := isatty.IsTerminal(os.Stderr.Fd())
	if format == config.LogText || format == config.LogAuto && terminal {
		log = log.Output(zerolog.ConsoleWriter{Out: out, TimeFormat: time.TimeOnly, NoColor: !terminal || os.Getenv("NO_COLOR") != ""})
	}
	return log.With().Timestamp().Logger()
}
