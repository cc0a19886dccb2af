package main

import (
	"encoding/json"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tinyipfix/concentrator/internal/status/admin"
	"github.com/tinyipfix/concentrator/internal/util/plural"
)

// askingCommand gives a command --config, and runs it with the node's socket.
func askingCommand(cmd *cobra.Command, run func(socket string, args []string) error) *cobra.Command {
	file := addConfigFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		socket, err := findSocket(cmd, file)
		if err != nil {
			return err
		}
		return run(socket, args)
	}
	return cmd
}

// findSocket returns the socket of the node that --config names. Without the flag it
// is that of the installed node, or else of one that runs without a config.
func findSocket(cmd *cobra.Command, file *configFlag) (string, error) {
	named := file.path != ""
	socket, err := file.socket()
	if named || err == nil && admin.Answers(cmd.Context(), socket) {
		return socket, err
	}
	trial, found := admin.FindTrial(cmd.Context())
	if !found {
		return socket, err
	}
	if file.path != "" {
		fmt.Fprintf(cmd.ErrOrStderr(), "note: this is the node that runs without a config, not that of %s\n", file.path)
	}
	return trial, nil
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show what a running node has taken, dropped and delivered",
		Long: "Show what a running node has taken, dropped and delivered.\n\n" +
			"The exit status is 0 if all is well, 2 if the table lists a problem, and 1 if no node answers.\n" +
			"With --json it is 0 whenever the node answers; see \"problems\" there.",
		Args: configByFlag,
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	return askingCommand(cmd, func(socket string, _ []string) error {
		status, err := admin.AskStatus(cmd.Context(), socket)
		switch {
		case err != nil:
			return err
		case *asJSON:
			return json.NewEncoder(admin.Printable(cmd.OutOrStdout())).Encode(status)
		}
		if err := admin.WriteStatus(cmd.OutOrStdout(), status); err != nil || len(status.Problems) == 0 {
			return err
		}
		return exitStatus(2)
	})
}

func metersCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "meters",
		Short: "List a running node's meters, their last values, and which have gone silent",
		Args:  cobra.NoArgs,
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	forget := &cobra.Command{
		Use:   "forget ID|NAME|ADDRESS",
		Short: "Remove a meter's templates and its entry; stored readings stay",
		Args:  cobra.ExactArgs(1),
	}
	cmd.AddCommand(askingCommand(forget, func(socket string, args []string) error {
		_, err := admin.AskForget(forget.Context(), socket, args[0])
		if err == nil {
			fmt.Fprintf(forget.OutOrStdout(), "forgot %q; if it sends again, its data waits for its next template\n", args[0])
		}
		return err
	}))
	return askingCommand(cmd, func(socket string, _ []string) error {
		meters, err := admin.AskMeters(cmd.Context(), socket)
		switch {
		case err != nil:
			return err
		case *asJSON:
			return json.NewEncoder(admin.Printable(cmd.OutOrStdout())).Encode(meters)
		}
		return admin.WriteMeters(cmd.OutOrStdout(), meters)
	})
}

func tailCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tail [ID|NAME]...",
		Short: "Print readings as JSON lines as they reach a running node",
		Long:  "Print readings as JSON lines as they reach a running node, before any rule, until Ctrl-C.\nDelivery never waits for it.",
	}
	return askingCommand(cmd, func(socket string, args []string) error {
		// Only the end of the process interrupts a write to a reader that has stopped.
		ended := make(chan error, 1)
		go func() { ended <- admin.Tail(cmd.Context(), socket, args, cmd.OutOrStdout(), cmd.ErrOrStderr()) }()
		select {
		case err := <-ended:
			return err
		case <-cmd.Context().Done():
			return nil
		}
	})
}

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Have a running node read its config again, as SIGHUP does, and say how it went",
		Args:  cobra.NoArgs,
	}
	discard := cmd.Flags().Bool("discard-removed", false, "give up the backlogs of upstreams that are no longer in the config")
	return askingCommand(cmd, func(socket string, _ []string) error {
		if err := admin.AskReload(cmd.Context(), socket, *discard); err != nil {
			return fmt.Errorf("not reloaded: %w", err)
		}
		fmt.Fprintln(cmd.OutOrStdout(), "reloaded")
		status, err := admin.AskStatus(cmd.Context(), socket)
		for _, u := range status.Removed {
			if u.Backlog > 0 {
				fmt.Fprintf(cmd.ErrOrStderr(),
					"upstream %s is no longer in the config; its backlog of %s is kept until --discard-removed\n",
					u.Name, plural.Count(u.Backlog, "reading"))
			}
		}
		return err
	})
}
