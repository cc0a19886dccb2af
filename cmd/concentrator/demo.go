package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/mattn/go-isatty"
	"github.com/spf13/cobra"

	"github.com/tinyipfix/concentrator/internal/demo"
)

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Watch a small mesh get through two outages; needs no set-up",
		Long: "Run four nodes and simulated meters on loopback for about 15 seconds, with lossy links,\n" +
			"a cut uplink and a stopped node, and count what arrives. It leaves no files behind.\n" +
			"The exit code is 1 if a reading is missing or came twice.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// Clean up also when the pipe or the terminal goes away.
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGPIPE, syscall.SIGHUP)
			defer stop()
			return demo.Run(ctx, cmd.OutOrStdout(), isatty.IsTerminal(os.Stdout.Fd()) && os.Getenv("TERM") != "dumb")
		},
	}
}
