package main

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/mattn/go-isatty"
	"github.com/spf13/cobra"

	"github.com/tinyipfix/concentrator/internal/tools/demo"
)

// demoAddress is the default address of the demo's status page.
const demoAddress = "127.0.0.1:9739"

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo [--http [ADDRESS]]",
		Short: "Watch a small mesh get through two outages; needs no set-up",
		Long: "Run four nodes and simulated meters on loopback for about 15 seconds, with lossy links,\n" +
			"a cut uplink and a stopped node, and count what arrives. It leaves no files behind.\n" +
			"The exit code is 1 if a reading is missing or arrived twice.\n\n" +
			"With --http the mesh runs until Ctrl-C, and its hub serves the status page.",
		Args:                  cobra.MaximumNArgs(1),
		DisableFlagsInUseLine: true,
	}
	address := cmd.Flags().String("http", "", "keep running, with the status page on this `ADDRESS`")
	cmd.Flags().Lookup("http").NoOptDefVal = demoAddress
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		// A flag with an optional value takes it only after "=", so the address in
		// "--http ADDRESS" arrives as an argument.
		if len(args) > 0 && *address != demoAddress {
			return fmt.Errorf("unexpected %q; see 'concentrator demo --help'", args[0])
		} else if len(args) > 0 {
			*address = args[0]
		}
		// Also clean up when the output pipe or the terminal is closed.
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGPIPE, syscall.SIGHUP)
		defer stop()
		if *address != "" {
			return demo.Serve(ctx, cmd.OutOrStdout(), *address)
		}
		return demo.Run(ctx, cmd.OutOrStdout(), isatty.IsTerminal(os.Stdout.Fd()) && os.Getenv("TERM") != "dumb")
	}
	return cmd
}
