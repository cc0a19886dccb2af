package forward

import (
	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/reading"
)

// encoder is a format for plain delivery. Its methods are those of
// aggregate.Packer. An encoder that needs several packets for what it has taken
// reports all their Records with the last packet, since only that completes them.
type encoder interface {
	Add(reading.Reading) error
	Len() int
	Full() bool
	Flush()
	Probe() bool
	ExpireTemplates()
	Restart()
	Forget()
	AppendTemplateIDs(dst []byte) []byte
	RestoreTemplateIDs(saved []byte)
}

// newEncoder returns the upstream's format for packets of the given size.
func (u *Upstream) newEncoder(size int, emit func(aggregate.Packet)) encoder {
	if u.cfg.Format == IPFIX {
		return newIPFIXEncoder(u.ipfixOptions(), size, emit)
	}
	options := aggregate.PackerOptions{Size: size, TemplateEvery: u.cfg.TemplateEvery}
	// A receiver may know an authenticated sender by its identity alone.
	options.OneSession = u.credentials != nil
	if u.cfg.Format == Compressed {
		return newCompressedEncoder(u.cfg.Compressed, options, u.env.Clock, emit)
	}
	return aggregate.NewPacker(options, emit)
}
