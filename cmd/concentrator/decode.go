package main

import (
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/tools/capture"
	"github.com/tinyipfix/concentrator/internal/tools/decode"
	"github.com/tinyipfix/concentrator/reading"
)

func decodeCommand() *cobra.Command {
	var dialect, format string
	var port uint16
	var file *configFlag
	cmd := &cobra.Command{
		Use:   "decode [FILE|HEX|-]...",
		Short: "Explain messages field by field, or show the byte where they break",
		Long: `Explain TinyIPFIX and Compressed IPFIX messages field by field, or show the byte
where they break.

The input is hex (one message per line or argument, or a hex dump), raw messages
back to back, or a pcap or pcapng file. Without an argument it is standard input.
Data is decoded only if the input also has its sender's template.

The exit status is 1 if a message is broken or an input cannot be read.`,
		Example: `  concentrator decode 040b000208800100020004 080900800600000007
  concentrator decode --port 4739 mesh.pcap`,
		RunE: func(cmd *cobra.Command, args []string) error {
			// There is nothing to shut down, and Ctrl-C must end a wait for input.
			signal.Reset(os.Interrupt, syscall.SIGTERM)
			o := decode.Options{Catalogue: reading.NewCatalogue(), Input: capture.Options{Port: port}}
			if file.path != "" {
				cfg, err := config.Peek(file.path)
				if err != nil {
					return err
				}
				o.Catalogue = cfg.Catalogue
			}
			var err error
			o.Dialect, err = decode.ParseDialect(dialect)
			if err != nil {
				return err
			}
			o.Input.Format, err = decode.ParseFormat(format)
			if err != nil {
				return err
			}
			if len(args) == 0 {
				if info, err := os.Stdin.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 && cmd.InOrStdin() == os.Stdin {
					return errors.New("give a file, a message in hex, or - to type messages; see 'concentrator decode --help'")
				}
				args = []string{"-"}
			}
			return decode.Run(cmd.OutOrStdout(), cmd.InOrStdin(), args, o)
		},
	}
	file = addConfigFlag(cmd)
	cmd.Flags().StringVar(&dialect, "dialect", "auto", "read every message as this `dialect`: "+decode.DialectNames)
	cmd.Flags().StringVar(&format, "input-format", "auto", "the `format` of files and standard input: auto, hex, raw or pcap")
	cmd.Flags().Uint16Var(&port, "port", 0, "of a packet capture, read only packets from or to this UDP `port`")
	return cmd
}
