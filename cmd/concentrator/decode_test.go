package main

import (
	"fmt"
	"strings"
	"testing"
)

func TestDecodeFlags(t *testing.T) {
	for args, want := range map[string]string{
		"":                                "packetDeltaCount = 7",
		"--dialect RFC8272 -":             "packetDeltaCount = 7",
		"--input-format hex --port 4739":  "packetDeltaCount = 7",
		"--dialect esp32":                 "2 broken messages",
		"--dialect contiki":               "use auto, rfc8272, bare, esp32, arduino, compressed or vermont",
		"--input-format pcap":             "neither pcap nor pcapng",
		"--input-format csv 080500800600": "use auto, hex, raw or pcap",
	} {
		var out strings.Builder
		cmd := decodeCommand()
		cmd.SilenceUsage, cmd.SilenceErrors = true, true
		cmd.SetArgs(strings.Fields(args))
		cmd.SetIn(strings.NewReader("040b000208800100020004\n080900800600000007\n"))
		cmd.SetOut(&out)
		err := cmd.Execute()
		if got := fmt.Sprint(out.String(), err); !strings.Contains(got, want) {
			t.Errorf("decode %s: %q is missing in:\n%s", args, want, got)
		}
	}
}
