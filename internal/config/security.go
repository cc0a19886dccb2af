package config

import (
	"errors"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

// securityKeys are shared by listeners and upstreams.
var securityKeys = []string{"psk_file", "cert_file", "key_file", "ca_file", "connection_id"}

// keyFiles reads the paths of the credentials, and reports whether the scheme takes any. It
// refuses them on an unencrypted url, so that the user does not believe it is protected.
func (s section) keyFiles(scheme transport.Scheme, nameKey string) (credentials.Files, bool) {
	if scheme != transport.DTLS {
		s.get("connection_id").refuse("this is only for dtls://")
	}
	if !scheme.Encrypted() {
		for _, key := range append([]string{nameKey}, securityKeys...) {
			if v := s.get(key); v.isSet() {
				v.fail(string(scheme) + ":// is not encrypted; use an encrypted url such as dtls://, or remove this")
			}
		}
		return credentials.Files{}, false
	}
	return credentials.Files{
		PSK: s.get("psk_file").file(""), Cert: s.get("cert_file").file(""),
		Key: s.get("key_file").file(""), CA: s.get("ca_file").file(""),
	}, true
}

// failKeyFile records an error, unless it is nil, at the key whose file caused it.
func (s section) failKeyFile(err error) {
	if file, ok := errors.AsType[*credentials.FileError](err); ok {
		s.get(file.Key).fail(err.Error())
	} else if err != nil {
		s.fail(err.Error())
	}
}

func readServer(s section, scheme transport.Scheme) *credentials.Server {
	files, ok := s.keyFiles(scheme, "allow_names")
	if !ok || s.doc.skipFiles {
		return nil
	}
	var names []string
	for _, name := range s.get("allow_names").items(maxMeters) {
		names = append(names, name.str())
	}
	load := credentials.LoadServer
	if scheme == transport.TLS {
		load = credentials.LoadTLSServer
	}
	server, err := load(files, names)
	s.failKeyFile(err)
	return server
}

// readClient reads the keys for DTLS and TLS of an upstream.
func readClient(s section, scheme transport.Scheme) credentials.ClientOptions {
	files, ok := s.keyFiles(scheme, "server_name")
	if !ok || s.doc.skipFiles {
		return credentials.ClientOptions{}
	}
	return credentials.ClientOptions{
		Files: files, ServerName: s.get("server_name").str(), ConnectionID: s.get("connection_id").boolean(false),
	}
}
