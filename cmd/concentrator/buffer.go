package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/tools/inspect"
)

func bufferCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "buffer",
		Short: "Inspect, check, export or shrink the buffer of a stopped node",
		Long: `Inspect, check, export or shrink the buffer of a stopped node.

Name the buffer's file, or the node's configuration with --config. With both, the
configuration is used only for the names of fields.
Only compact changes the file.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	info := bufferSubcommand("info", "Show counts, the time range, cursors and the format version", func(j bufferJob) error {
		return j.Info(j.OutOrStdout())
	})
	check := bufferSubcommand("check", "Check every record; the exit status is 1 if the file is damaged", func(j bufferJob) error {
		return cmp.Or(j.Info(j.OutOrStdout()), j.Verdict())
	})
	compact := bufferSubcommand("compact", "Shrink the file to its state and its backlog", func(j bufferJob) error {
		return j.Compact(j.OutOrStdout())
	})

	var output string
	salvage := bufferSubcommand("salvage", "Save what is readable into a new file", func(j bufferJob) error {
		return j.Salvage(j.OutOrStdout(), cmp.Or(output, j.path+".salvaged"))
	})
	salvage.Flags().StringVarP(&output, "output", "o", "", "the new `FILE` (default: the buffer's name and .salvaged)")

	var format string
	var all bool
	dump := bufferSubcommand("dump", "Print the backlog; the exit status is 1 if the file is damaged", func(j bufferJob) error {
		return j.Dump(j.OutOrStdout(), inspect.DumpOptions{Config: j.config, CSV: format == "csv", All: all})
	})
	dump.Flags().StringVar(&format, "format", "json", "the `format`: json for JSON lines, or csv")
	dump.Flags().BoolVar(&all, "all", false, "include delivered readings that are still in the file")
	dump.PreRunE = func(*cobra.Command, []string) error {
		format = strings.ToLower(format)
		if format != "json" && format != "csv" {
			return fmt.Errorf("--format is %q; use json or csv", format)
		}
		return nil
	}
	cmd.AddCommand(info, check, dump, salvage, compact)
	return cmd
}

// bufferJob is a subcommand with its file open.
type bufferJob struct {
	*cobra.Command
	*inspect.File
	path   string
	config *config.Config
}

func bufferSubcommand(name, short string, run func(bufferJob) error) *cobra.Command {
	cmd := &cobra.Command{Use: name + " [FILE]", Short: short, Args: cobra.MaximumNArgs(1)}
	file := addConfigFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		// The file is consistent at all times, so Ctrl-C may end a long run at once.
		signal.Reset(os.Interrupt, syscall.SIGTERM)
		j := bufferJob{Command: cmd}
		switch {
		case file.path != "":
			j.config, err = config.Peek(file.path)
		case len(args) == 0:
			err = errors.New("name the buffer's file, or the node's configuration with --config FILE")
		default:
			j.config, err = inspect.DefaultConfig()
		}
		if err != nil {
			return err
		}
		j.path = j.config.Buffer.Path
		if len(args) > 0 {
			j.path = args[0]
		}
		j.File, err = inspect.Open(j.path, cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		return errors.Join(run(j), j.Close())
	}
	return cmd
}
