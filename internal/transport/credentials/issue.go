package credentials

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net/netip"
	"time"
)

// newKeySize matches the AES-128 of the suites that use the key.
const newKeySize = 16

// newPSK returns a line for a PSK file, with a random key.
func newPSK(identity string) []byte {
	key := make([]byte, newKeySize)
	_, _ = rand.Read(key) // It cannot fail.
	return fmt.Appendf(nil, "%s:%x\n", identity, key)
}

// pemPair is a new certificate and its key.
type pemPair struct{ cert, key []byte }

func (p pemPair) files(name string) []newFile {
	return []newFile{{name + ".crt", p.cert}, {name + ".key", p.key}}
}

// newCA makes a self-signed authority.
func newCA(from, until time.Time) (pemPair, error) {
	template := &x509.Certificate{
		// The random part keeps the CAs of two meshes apart in one ca_file.
		Subject:   pkix.Name{CommonName: "concentrator CA " + rand.Text()[:8]},
		NotBefore: from, NotAfter: until,
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
		KeyUsage: x509.KeyUsageCertSign,
	}
	return sign(template, nil, nil)
}

// issue makes a certificate that serves a client and a server. The name and the
// further hosts are DNS names or addresses.
func issue(ca *tls.Certificate, name string, hosts []string, from, until time.Time) (pemPair, error) {
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: name},
		NotBefore: from, NotAfter: until,
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth},
	}
	for _, host := range append([]string{name}, hosts...) {
		if addr, err := netip.ParseAddr(host); err == nil {
			template.IPAddresses = append(template.IPAddresses, addr.AsSlice())
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return sign(template, ca.Leaf, ca.PrivateKey)
}

// sign gives a template a new P-256 key. With no issuer, that key signs it.
func sign(template, issuer *x509.Certificate, issuerKey crypto.PrivateKey) (pemPair, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return pemPair{}, err
	}
	if issuer == nil {
		issuer, issuerKey = template, key
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, issuer, key.Public(), issuerKey)
	if err != nil {
		return pemPair{}, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return pemPair{}, err
	}
	return pemPair{
		cert: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		key:  pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}),
	}, nil
}
