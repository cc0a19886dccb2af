package config

import (
	"slices"

	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/output"
	"github.com/tinyipfix/concentrator/internal/output/sink"
	"github.com/tinyipfix/concentrator/internal/transport"
)

// readOutput has an output read its own keys, and check the files that they name.
func readOutput(s section, u *Upstream, url transport.URL, out output.Output) {
	settings := output.Settings{Format: string(u.Format)}
	if out.ReadKeys != nil {
		out.ReadKeys(func(key string) sink.Key { return outputKey{s.get(key)} }, url, &settings)
	} else {
		settings.Security = readClient(s, url.Scheme)
	}
	security := settings.Security
	u.Security = forward.Security{
		PSKFile: security.PSK, CertFile: security.Cert, KeyFile: security.Key, CAFile: security.CA,
		ServerName: security.ServerName, ConnectionID: security.ConnectionID,
	}
	u.Broker = forward.Broker(settings.Broker)
	if s.doc.skipFiles {
		return
	}
	if out.Available != nil {
		if err := out.Available(url.Scheme); err != nil {
			s.get("url").fail(err.Error())
			return
		}
	}
	if out.Check != nil {
		fingerprint, err := out.Check(url, settings)
		s.failKeyFile(err)
		u.Credentials = fingerprint
	}
}

// refuseOtherOutputs refuses the keys that only other outputs have.
func refuseOtherOutputs(s section, out output.Output) {
	for _, other := range output.All {
		for _, key := range other.Keys {
			if !slices.Contains(out.Keys, key) {
				s.get(key).refuse("this is only for " + other.Name)
			}
		}
	}
}

// outputKey implements sink.Key.
type outputKey struct{ v value }

func (k outputKey) IsSet() bool               { return k.v.isSet() }
func (k outputKey) Text() string              { return k.v.str() }
func (k outputKey) Name(maxLength int) string { return k.v.name("", maxLength) }
func (k outputKey) File() string              { return k.v.file("") }
func (k outputKey) Bool() bool                { return k.v.boolean(false) }
func (k outputKey) Fail(problem string)       { k.v.fail(problem) }
func (k outputKey) Require(example string)    { k.v.require(example) }
func (k outputKey) Refuse(why string)         { k.v.refuse(why) }

func (k outputKey) Pattern() string {
	if k.v.isMapping() {
		k.v.fail("put this in quotes, as YAML takes a leading { for a mapping")
	}
	return k.v.str()
}
