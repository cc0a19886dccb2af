package dtls

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/gob"
	"errors"
	"fmt"
	"slices"

	pion "github.com/pion/dtls/v3"
	"github.com/pion/dtls/v3/pkg/crypto/ciphersuite"
	"github.com/pion/dtls/v3/pkg/crypto/prf"
	"github.com/pion/dtls/v3/pkg/protocol"
	"github.com/pion/dtls/v3/pkg/protocol/alert"
	"github.com/pion/dtls/v3/pkg/protocol/handshake"
	"github.com/pion/dtls/v3/pkg/protocol/recordlayer"
	"github.com/pion/transport/v5/replaydetector"
)

const (
	// A record grows by its header, an explicit nonce if any, and a tag.
	shortOverhead = recordHeader + 16
	longOverhead  = recordHeader + 24
	maxPlaintext  = 1 << 14
	replayWindow  = 256
)

// Overhead returns the most that DTLS adds to a message, with a listener's
// own Connection IDs or without.
func Overhead(connectionID bool) int {
	if connectionID {
		return longOverhead + cidLength + 1
	}
	return longOverhead
}

type aead interface {
	Encrypt(*recordlayer.RecordLayer, []byte) ([]byte, error)
	Decrypt(recordlayer.Header, []byte) ([]byte, error)
}

// algorithm is the part of a suite that outlasts the handshake.
type algorithm struct {
	keyLength, ivLength, overhead int
	hash                          prf.HashFunc
	create                        func(localKey, localIV, remoteKey, remoteIV []byte) (aead, error)
}

func newCCM8(a, b, c, d []byte) (aead, error) {
	return ciphersuite.NewCCM(ciphersuite.CCMTagLength8, a, b, c, d)
}

func newCCM(a, b, c, d []byte) (aead, error) {
	return ciphersuite.NewCCM(ciphersuite.CCMTagLength, a, b, c, d)
}

func newGCM(a, b, c, d []byte) (aead, error)    { return ciphersuite.NewGCM(a, b, c, d) }
func newChaCha(a, b, c, d []byte) (aead, error) { return ciphersuite.NewChaCha20Poly1305(a, b, c, d) }

var (
	aes128CCM8 = algorithm{16, 4, shortOverhead, sha256.New, newCCM8}
	aes128CCM  = algorithm{16, 4, longOverhead, sha256.New, newCCM}
	aes128GCM  = algorithm{16, 4, longOverhead, sha256.New, newGCM}
	aes256GCM  = algorithm{32, 4, longOverhead, sha512.New384, newGCM}
	chaCha20   = algorithm{32, 12, shortOverhead, sha256.New, newChaCha}
)

type suite struct {
	id  pion.CipherSuiteID
	psk bool
	algorithm
}

// suites is in order of preference.
var suites = []suite{
	{pion.TLS_PSK_WITH_AES_128_CCM_8, true, aes128CCM8},
	{pion.TLS_PSK_WITH_CHACHA20_POLY1305_SHA256, true, chaCha20},
	{pion.TLS_PSK_WITH_AES_128_GCM_SHA256, true, aes128GCM},
	{pion.TLS_PSK_WITH_AES_128_CCM, true, aes128CCM},
	{pion.TLS_ECDHE_ECDSA_WITH_AES_128_CCM_8, false, aes128CCM8},
	{pion.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, false, aes128GCM},
	{pion.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, false, aes256GCM},
	{pion.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, false, aes128GCM},
	{pion.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, false, aes256GCM},
}

func withSuites(psk, certificates bool) pion.Option {
	var ids []pion.CipherSuiteID
	for _, s := range suites {
		if s.psk && psk || !s.psk && certificates {
			ids = append(ids, s.id)
		}
	}
	return pion.WithCipherSuites(ids...)
}

// cipherState protects the records of an established session with pion's ciphers
// and replay window. It takes the place of a pion.Conn, which would keep three
// goroutines and their buffers for each session, answers close_notify before
// earlier messages have been read, and cannot wait for the answer to its own.
//
// One goroutine at a time may seal, and one may open.
type cipherState struct {
	aead      aead
	expansion int // What the suite adds to a record.
	localCID  []byte
	remoteCID []byte
	next      uint64
	replay    replaydetector.ReplayDetector
}

// exportedState is what we need of pion.State's binary form.
type exportedState struct {
	LocalRandom, RemoteRandom             [handshake.RandomLength]byte
	CipherSuiteID                         uint16
	MasterSecret                          []byte
	SequenceNumber                        uint64
	LocalConnectionID, RemoteConnectionID []byte
	IsClient                              bool
}

// newCipherState continues a connection that must never send again, or the two
// would use the same nonces.
func newCipherState(conn *pion.Conn) (*cipherState, error) {
	state, _ := conn.ConnectionState()
	raw, err := state.MarshalBinary() // It fails unless the handshake is complete.
	if err != nil {
		return nil, err
	}
	var e exportedState
	if err := gob.NewDecoder(bytes.NewReader(raw)).Decode(&e); err != nil {
		return nil, err
	}
	i := slices.IndexFunc(suites, func(s suite) bool { return uint16(s.id) == e.CipherSuiteID })
	// Finished took number 0, so gob's zero for an absent field cannot pass.
	if i < 0 || len(e.MasterSecret) == 0 || e.SequenceNumber == 0 {
		return nil, errors.New("the DTLS library did not hand over the session's keys")
	}
	s, clientRandom, serverRandom := suites[i], e.RemoteRandom, e.LocalRandom
	if e.IsClient {
		clientRandom, serverRandom = serverRandom, clientRandom
	}
	k, err := prf.GenerateEncryptionKeys(e.MasterSecret, clientRandom[:], serverRandom[:], 0, s.keyLength, s.ivLength, s.hash)
	if err != nil {
		return nil, err
	}
	c := &cipherState{
		expansion: s.overhead, localCID: e.LocalConnectionID, remoteCID: e.RemoteConnectionID, next: e.SequenceNumber,
		replay: replaydetector.New(replayWindow, recordlayer.MaxSequenceNumber),
	}
	if e.IsClient {
		c.aead, err = s.create(k.ClientWriteKey, k.ClientWriteIV, k.ServerWriteKey, k.ServerWriteIV)
	} else {
		c.aead, err = s.create(k.ServerWriteKey, k.ServerWriteIV, k.ClientWriteKey, k.ClientWriteIV)
	}
	return c, err
}

func (c *cipherState) overhead() int {
	if len(c.remoteCID) > 0 {
		return c.expansion + len(c.remoteCID) + 1
	}
	return c.expansion
}

// seal returns the next record.
func (c *cipherState) seal(kind protocol.ContentType, content []byte) ([]byte, error) {
	if len(content) > maxPlaintext {
		return nil, fmt.Errorf("a message of %d bytes does not fit in a DTLS record", len(content))
	}
	h := recordlayer.Header{ContentType: kind, Version: protocol.Version1_2, Epoch: 1, SequenceNumber: c.next}
	var innerType []byte
	if len(c.remoteCID) > 0 { // RFC 9146, section 4.
		h.ContentType, h.ConnectionID, innerType = protocol.ContentTypeConnectionID, c.remoteCID, []byte{byte(kind)}
	}
	h.ContentLen = uint16(len(content) + len(innerType))
	header, err := h.Marshal() // It fails rather than let the sequence number wrap.
	if err != nil {
		return nil, err
	}
	c.next++
	return c.aead.Encrypt(&recordlayer.RecordLayer{Header: h}, slices.Concat(header, content, innerType))
}

func (c *cipherState) sealCloseNotify() ([]byte, error) {
	return c.seal(protocol.ContentTypeAlert, []byte{byte(alert.Warning), byte(alert.CloseNotify)})
}

// plaintext is the content of an authentic record.
type plaintext struct {
	kind    protocol.ContentType
	content []byte
	// fresh is false for a replay. newest is true if no later record has come.
	fresh, newest bool
}

func (p plaintext) isMessage() bool {
	return p.fresh && p.kind == protocol.ContentTypeApplicationData && len(p.content) > 0
}

func (p plaintext) isAlert() bool {
	return p.fresh && p.kind == protocol.ContentTypeAlert && len(p.content) == 2
}

func (p plaintext) isCloseNotify() bool {
	return p.isAlert() && alert.Description(p.content[1]) == alert.CloseNotify
}

func (p plaintext) isFatal() bool { return p.isAlert() && alert.Level(p.content[0]) == alert.Fatal }

// open decrypts a record in place, and reports whether it is authentic. The
// record's body is spoiled either way.
func (c *cipherState) open(r record) (plaintext, bool) {
	// pion's ciphers let ChangeCipherSpec through unchecked.
	if r[3] != 0 || r[4] != 1 || r.kind() == protocol.ContentTypeChangeCipherSpec ||
		r.hasCID() != (len(c.localCID) > 0) || len(r.body()) < c.expansion-recordHeader {
		return plaintext{}, false
	}
	p := plaintext{kind: r.kind()}
	whole, err := c.aead.Decrypt(recordlayer.Header{ConnectionID: c.localCID}, r)
	if err != nil {
		return plaintext{}, false
	}
	p.content = whole[r.headerLength():]
	if r.hasCID() {
		inner := bytes.TrimRight(p.content, "\x00")
		if len(inner) == 0 {
			return plaintext{}, false
		}
		p.kind, p.content = protocol.ContentType(inner[len(inner)-1]), inner[:len(inner)-1]
	}
	if accept, ok := c.replay.Check(r.sequence()); ok {
		p.fresh, p.newest = true, accept()
	}
	return p, true
}
