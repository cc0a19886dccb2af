// Command concentrator collects TinyIPFIX readings, stores them and forwards them.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyipfix/concentrator/internal/local/timezone"
)

func main() {
	// No other goroutine runs yet that could read time.Local.
	var zoneErr error
	time.Local, zoneErr = timezone.Find()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := rootCommand(zoneErr).ExecuteContext(ctx)
	stop()
	if status, ok := errors.AsType[exitStatus](err); ok {
		os.Exit(int(status))
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "concentrator:", err)
		os.Exit(1)
	}
}

// exitStatus ends the program without a further message.
type exitStatus int

func (s exitStatus) Error() string { return "exit status " + strconv.Itoa(int(s)) }

// rootCommand builds the command tree. zoneErr is the error from finding the local time
// zone, if any, which run and check report.
func rootCommand(zoneErr error) *cobra.Command {
	root := &cobra.Command{
		Use:           "concentrator",
		Short:         "Collect TinyIPFIX readings from a sensor mesh, store them and forward them",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	showVersion := root.Flags().Bool("version", false, "print the version")
	root.RunE = func(cmd *cobra.Command, _ []string) error {
		if *showVersion {
			return printVersion(cmd, nil)
		}
		return cmd.Help()
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see '%s --help'", err, cmd.CommandPath())
	})
	root.AddCommand(
		demoCommand(), runCommand(zoneErr), checkCommand(zoneErr),
		statusCommand(), metersCommand(), tailCommand(), reloadCommand(),
		bufferCommand(), decodeCommand(), simulateCommand(), keygenCommand(), versionCommand(),
	)
	return root
}
