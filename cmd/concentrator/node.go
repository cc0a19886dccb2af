package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/daemon"
	"github.com/tinyipfix/concentrator/internal/util/version"
)

// configFlag is the value of --config.
type configFlag struct{ path string }

func addConfigFlag(cmd *cobra.Command) *configFlag {
	f := new(configFlag)
	cmd.Flags().StringVarP(&f.path, "config", "c", "", "the node's configuration `FILE`")
	return f
}

// installedConfig is where the packages put the file.
const installedConfig = "/etc/concentrator/config.yaml"

// required returns the flag's value, or else the installed file if there is one.
func (f *configFlag) required() (string, error) {
	if f.path == "" {
		if _, err := os.Stat(installedConfig); errors.Is(err, fs.ErrNotExist) {
			return "", errors.New("name the node's configuration with --config FILE")
		}
		f.path = installedConfig
	}
	return f.path, nil
}

// socket returns where the config's node answers.
func (f *configFlag) socket() (string, error) {
	path, err := f.required()
	if err != nil {
		return "", err
	}
	return config.Socket(path)
}

// configByFlag refuses arguments, which are most likely the config.
func configByFlag(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%s takes no argument; name a configuration as in '%s --config %s'", cmd.Name(), cmd.CommandPath(), args[0])
	}
	return nil
}

func runCommand(zoneErr error) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run a node",
		Long: "Run a node until SIGTERM or Ctrl-C. Without --config it listens on UDP 127.0.0.1:4739,\n" +
			"prints readings as JSON lines, and keeps nothing. status, meters and tail find it without --config.",
		Args: configByFlag,
	}
	file := addConfigFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return daemon.Main(cmd.Context(), file.path, zoneErr) }
	return cmd
}

func checkCommand(zoneErr error) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Check a configuration file",
		Long: "Check a configuration file, and name the time zone.\n" +
			"Warnings go to standard error, and leave the exit status at 0.",
		Args: configByFlag,
	}
	file := addConfigFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		path, err := file.required()
		if err != nil {
			return err
		}
		cfg, warnings, err := config.LoadWithWarnings(path)
		if zoneErr != nil {
			warnings = append(warnings, "time zone: "+zoneErr.Error())
		}
		for _, warning := range warnings {
			fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "%s is valid (listeners: %d, sensors: %d, upstreams: %d, buffer: %s)\n",
			path, len(cfg.Listeners), len(cfg.Sensors), len(cfg.Upstreams), cfg.Buffer.MaxSize)
		fmt.Fprintf(cmd.OutOrStdout(), "time zone %s, now UTC%s\n", time.Local, time.Now().Format("-07:00"))
		return nil
	}
	return cmd
}

func versionCommand() *cobra.Command {
	return &cobra.Command{Use: "version", Short: "Print the version", Args: cobra.NoArgs, RunE: printVersion}
}

func printVersion(cmd *cobra.Command, _ []string) error {
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "concentrator %s %s %s/%s\n",
		version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
