package config

import (
	"os"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/output/file"
	"github.com/tinyipfix/concentrator/internal/transport"
)

var ipfixKeys = []string{"domains", "type_records", "reconnect_interval"}

func readIPFIX(s section, format forward.Format, url transport.URL) (o forward.IPFIXOptions) {
	if format != forward.IPFIX {
		for _, key := range slices.Concat(ipfixKeys, file.RotationKeys) {
			s.get(key).refuse("this is only for 'format: ipfix'")
		}
		return o
	}
	o.SingleDomain = choice(s.get("domains"), false, map[string]bool{"meter": false, "single": true})
	o.OmitTypeRecords = !s.get("type_records").boolean(true)
	if url.Scheme.Reliable() {
		o.ReconnectInterval = s.get("reconnect_interval").duration(time.Minute, 0, day)
	} else {
		s.get("reconnect_interval").refuse("this is only for tcp://, tls:// and sctp://")
	}
	if url.Scheme != transport.File {
		return o
	}
	if info, err := os.Stat(url.Path); err == nil && !info.Mode().IsRegular() {
		s.get("url").fail("give the name that the numbered files are to be called after, as in file://archive/readings.ipfix")
	}
	o.RotateSize = int64(s.get("rotate_size").size(16*buffer.MiB, 4*buffer.KiB, 1024*buffer.MiB))
	o.RotateEvery = s.get("rotate_every").duration(day, 0, 366*day)
	if o.RotateEvery > 0 && o.RotateEvery < time.Second {
		s.get("rotate_every").fail("write at least 1s, or off")
	}
	o.Keep = readInt(s.get("keep"), 0, 1, 1000000)
	return o
}
