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

	"github.com/spf13/cobra"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := rootCommand().ExecuteContext(ctx)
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

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "concentrator",
		Short:         "Collect TinyIPFIX readings from a sensor mesh, store them and forward them",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see '%s --help'", err, cmd.CommandPath())
	})
	root.AddCommand(demoCommand(), runCommand(), checkCommand(), statusCommand(), metersCommand(), tailCommand(), reloadCommand(),
		bufferCommand(), decodeCommand(), simulateCommand(), keygenCommand(), versionCommand())
	return root
}
