package output

import (
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// PlainKeys are the config keys of a collector that only plain delivery uses.
var PlainKeys = []string{"template_every", "template_interval", "settle", "renew", "probe"}

var collectorKeys = append([]string{"delivery", "packet_size"}, PlainKeys...)

// collectorDefaults assumes that a compact format in datagrams crosses a radio, and
// that everything else crosses a wire.
func collectorDefaults(scheme transport.Scheme, format string) Defaults {
	// 102 bytes fit one IEEE 802.15.4 frame.
	d := Defaults{PacketSize: 102, MaxDelay: 30 * time.Second, Rate: 4 << 10, TemplateEvery: 64}
	if scheme.Reliable() {
		d.PacketSize = tinyipfix.MaxMessageSize
	}
	if format == IPFIX {
		// 1232 bytes pass every IPv6 path unfragmented. Each datagram carries its template,
		// because a collector that restarts gives no sign and would drop readings until
		// the next one. On a radio that would cost too much.
		d = Defaults{PacketSize: 1232, MaxDelay: time.Second, Rate: 256 << 10, TemplateEvery: 1}
	}
	if scheme.Reliable() {
		d.Rate = 0
	}
	return d
}

func checkCollector(url transport.URL, s Settings) (fingerprint [32]byte, err error) {
	client, err := s.Security.Load(url)
	if client != nil {
		fingerprint = client.Fingerprint()
	}
	return fingerprint, err
}
