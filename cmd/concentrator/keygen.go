package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

// The defaults are long, because a gateway is rarely visited to renew its certificate.
const (
	defaultCADays   = 30 * 365
	defaultCertDays = 20 * 365
)

func keygenCommand() *cobra.Command {
	var dir string
	cmd := &cobra.Command{
		Use:   "keygen",
		Short: "Make pre-shared keys, or a small CA and certificates, for DTLS",
		Long: "Make pre-shared keys, or a small CA and certificates, for DTLS.\n" +
			"Files get mode 0600 and are never overwritten. No key is printed.",
		Example: "  concentrator keygen psk gateway-1 gateway-2\n" +
			"  concentrator keygen ca && concentrator keygen cert parent gateway-1",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.PersistentFlags().StringVar(&dir, "dir", ".", "the `folder` for the files")
	cmd.AddCommand(keygenPSKCommand(&dir), keygenCACommand(&dir), keygenCertCommand(&dir))
	return cmd
}

func needNames(cmd *cobra.Command, names []string) error {
	if len(names) == 0 {
		return fmt.Errorf("name at least one node, as in '%s gateway-1'", cmd.CommandPath())
	}
	return nil
}

func keygenPSKCommand(dir *string) *cobra.Command {
	var list string
	cmd := &cobra.Command{
		Use:   "psk IDENTITY...",
		Short: "Write IDENTITY.psk for each child, and add its key to the parent's list",
		Args:  needNames,
		RunE: func(cmd *cobra.Command, identities []string) error {
			folder := credentials.Folder(*dir)
			if err := folder.AddPSKs(list, identities); err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			fmt.Fprintf(out, "Copy %s to the parent, put this in its dtls:// listener, and reload it:\n    psk_file: %s\n",
				folder.Path(list), list)
			for _, identity := range identities {
				fmt.Fprintf(out, "Copy %s to %s, and put this in its upstream:\n    psk_file: %[2]s.psk\n",
					folder.Path(identity+".psk"), identity)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&list, "list", "children.psk", "the parent's `file` of keys, relative to --dir")
	return cmd
}

func keygenCACommand(dir *string) *cobra.Command {
	var days int
	cmd := &cobra.Command{
		Use:   "ca",
		Short: "Write ca.crt and ca.key, a certificate authority for one mesh",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			folder := credentials.Folder(*dir)
			until, err := folder.AddCA(time.Now(), days)
			if err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s, valid until %s. Every node needs it:\n    ca_file: ca.crt\n"+
				"Keep %s off the nodes: only 'concentrator keygen cert NAME...' needs it.\n",
				folder.Path("ca.crt"), until.Format(time.DateOnly), folder.Path("ca.key"))
			return nil
		},
	}
	cmd.Flags().IntVar(&days, "days", defaultCADays, "how long the CA is valid")
	return cmd
}

func keygenCertCommand(dir *string) *cobra.Command {
	var days int
	var hosts []string
	cmd := &cobra.Command{
		Use:   "cert NAME...",
		Short: "Write NAME.crt and NAME.key for each node, signed by the folder's CA",
		Args:  needNames,
		RunE: func(cmd *cobra.Command, names []string) error {
			folder := credentials.Folder(*dir)
			until, err := folder.AddCertificates(names, hosts, time.Now(), days)
			if err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			for _, name := range names {
				fmt.Fprintf(out, "Copy %s, %s and %s to %s, and put this in its dtls:// listener or upstream:\n"+
					"    cert_file: %[4]s.crt\n    key_file: %[4]s.key\n    ca_file: ca.crt\n",
					folder.Path(name+".crt"), folder.Path(name+".key"), folder.Path("ca.crt"), name)
			}
			fmt.Fprintf(out, "A listener also lists those that are its children:\n    allow_names: [%s]\n"+
				"An upstream names its parent, unless the URL's host is in the parent's certificate:\n    server_name: PARENT\n"+
				"Valid until %s.\n", strings.Join(names, ", "), until.Format(time.DateOnly))
			return nil
		},
	}
	cmd.Flags().IntVar(&days, "days", defaultCertDays, "how long the certificates are valid, at most as long as the CA")
	cmd.Flags().StringSliceVar(&hosts, "host", nil,
		"a further DNS `name` or address by which children reach the node; can be repeated")
	return cmd
}
