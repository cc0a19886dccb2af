package record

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
	shortOverhead = HeaderSize + 16
	longOverhead  = HeaderSize + 24

	maxPlaintext = 1 << 14
	replayWindow = 256
)

// MaxOverhead returns the most bytes that any suite adds to a message, with or without a
// Connection ID of CIDLength bytes.
func MaxOverhead(connectionID bool) int {
	if connectionID {
		return longOverhead + CIDLength + 1
	}
	return longOverhead
}

type aead interface {
	Encrypt(*recordlayer.RecordLayer, []byte) ([]byte, error)
	Decrypt(recordlayer.Header, []byte) ([]byte, error)
}

// algorithm is the part of a cipher suite that is still needed after the handshake.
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

// Suites returns the supported cipher suites for pre-shared keys, for certificates or
// for both, in order of preference.
func Suites(psk, certificates bool) []pion.CipherSuiteID {
	var ids []pion.CipherSuiteID
	for _, s := range suites {
		if s.psk && psk || !s.psk && certificates {
			ids = append(ids, s.id)
		}
	}
	return ids
}

// Cipher encrypts and decrypts the records of an established session, with pion's
// ciphers and replay window.
//
// One goroutine at a time may call Seal, while another calls Open.
type Cipher struct {
	aead      aead
	expansion int // The bytes that the suite adds to a record.
	localCID  []byte
	remoteCID []byte
	next      uint64 // The sequence number of the next record to send.
	replay    replaydetector.ReplayDetector
}

// exportedState holds the fields that NewCipher needs from the gob encoding of
// pion.State. Their names must match those of pion's private struct.
type exportedState struct {
	LocalRandom, RemoteRandom             [handshake.RandomLength]byte
	CipherSuiteID                         uint16
	MasterSecret                          []byte
	SequenceNumber                        uint64
	LocalConnectionID, RemoteConnectionID []byte
	IsClient                              bool
}

// NewCipher takes over the keys and the sequence number of a connection whose handshake
// is complete. That connection must never send again, or the two would use the same
// nonces.
func NewCipher(conn *pion.Conn) (*Cipher, error) {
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
	// gob leaves a missing field at zero. That is never the real sequence number, because
	// the Finished message has used 0.
	if i < 0 || len(e.MasterSecret) == 0 || e.SequenceNumber == 0 {
		return nil, errors.New("the DTLS library did not hand over the session's keys")
	}
	s := suites[i]
	clientRandom, serverRandom := e.RemoteRandom, e.LocalRandom
	if e.IsClient {
		clientRandom, serverRandom = serverRandom, clientRandom
	}
	k, err := prf.GenerateEncryptionKeys(e.MasterSecret, clientRandom[:], serverRandom[:], 0, s.keyLength, s.ivLength, s.hash)
	if err != nil {
		return nil, err
	}
	c := &Cipher{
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

// LocalCID returns the Connection ID that the peer puts in its records, if any.
func (c *Cipher) LocalCID() []byte { return c.localCID }

// Overhead returns how many bytes Seal adds to its content.
func (c *Cipher) Overhead() int {
	if len(c.remoteCID) > 0 {
		return c.expansion + len(c.remoteCID) + 1
	}
	return c.expansion
}

// Seal encrypts content, and returns it as the session's next record.
func (c *Cipher) Seal(kind protocol.ContentType, content []byte) ([]byte, error) {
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

// SealCloseNotify returns a close_notify alert as the session's next record.
func (c *Cipher) SealCloseNotify() ([]byte, error) {
	return c.Seal(protocol.ContentTypeAlert, []byte{byte(alert.Warning), byte(alert.CloseNotify)})
}

// Plaintext is the content of an authentic record.
type Plaintext struct {
	Kind    protocol.ContentType
	Content []byte
	// Newest is true if no record with a higher sequence number has arrived.
	Newest bool
	// fresh is false for a replay.
	fresh bool
}

// IsMessage reports whether the record holds application data and is not a replay.
func (p Plaintext) IsMessage() bool {
	return p.fresh && p.Kind == protocol.ContentTypeApplicationData && len(p.Content) > 0
}

func (p Plaintext) isAlert() bool {
	return p.fresh && p.Kind == protocol.ContentTypeAlert && len(p.Content) == 2
}

// IsCloseNotify reports whether the record is a close_notify alert and not a replay.
func (p Plaintext) IsCloseNotify() bool {
	return p.isAlert() && alert.Description(p.Content[1]) == alert.CloseNotify
}

// IsFatal reports whether the record is a fatal alert and not a replay.
func (p Plaintext) IsFatal() bool { return p.isAlert() && alert.Level(p.Content[0]) == alert.Fatal }

// Open decrypts a record in place, and reports whether it is authentic. The record's
// body is overwritten either way.
func (c *Cipher) Open(r Record) (Plaintext, bool) {
	// Only epoch 1 is valid, as there is no renegotiation. ChangeCipherSpec is refused here
	// because pion's ciphers return it without authenticating it.
	if r[3] != 0 || r[4] != 1 || r.Kind() == protocol.ContentTypeChangeCipherSpec ||
		r.HasCID() != (len(c.localCID) > 0) || len(r.body()) < c.expansion-HeaderSize {
		return Plaintext{}, false
	}
	p := Plaintext{Kind: r.Kind()}
	whole, err := c.aead.Decrypt(recordlayer.Header{ConnectionID: c.localCID}, r)
	if err != nil {
		return Plaintext{}, false
	}
	p.Content = whole[r.headerLength():]
	if r.HasCID() {
		inner := bytes.TrimRight(p.Content, "\x00")
		if len(inner) == 0 {
			return Plaintext{}, false
		}
		p.Kind, p.Content = protocol.ContentType(inner[len(inner)-1]), inner[:len(inner)-1]
	}
	if accept, ok := c.replay.Check(r.Sequence()); ok {
		p.fresh, p.Newest = true, accept()
	}
	return p, true
}
