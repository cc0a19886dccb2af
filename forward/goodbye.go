package forward

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"time"
)

const (
	// A DTLS peer has firstGoodbyeTime to answer close_notify. The time doubles
	// whenever it does not, as the link may be slow, up to maxGoodbyeTime.
	firstGoodbyeTime = 3 * time.Second
	maxGoodbyeTime   = 20 * time.Second
	// silentGoodbyeTime is for a peer that is not expected to answer.
	silentGoodbyeTime = time.Second

	// maxAnswering bounds the peers that are remembered, twice the URLs of a config.
	maxAnswering = 16
	peerIDSize   = 4
)

// peerID is a checksum of a URL.
type peerID uint32

func (t target) peerID() peerID { return peerID(crc32.ChecksumIEEE([]byte(t.url.String()))) }

// dtlsPeers is what an upstream knows about how its peers end a DTLS session.
type dtlsPeers struct {
	// answering lists those that have ever answered close_notify. It is saved in
	// the cursor's note.
	answering []peerID
	// silent holds those that never have, not even right after a handshake.
	silent      map[peerID]bool
	goodbyeTime time.Duration
}

// appendTo adds the answering peers, and then their number, to the template IDs of
// a note. Template IDs take a multiple of 4 bytes, so the length tells if it has any.
func (p *dtlsPeers) appendTo(note []byte) []byte {
	if len(p.answering) == 0 {
		return note
	}
	for _, id := range p.answering {
		note = binary.BigEndian.AppendUint32(note, uint32(id))
	}
	return append(note, byte(len(p.answering)))
}

// splitNote undoes appendTo.
func splitNote(note []byte) (templateIDs []byte, answering []peerID) {
	if len(note)%peerIDSize != 1 {
		return note, nil
	}
	end := len(note) - 1
	count := int(note[end])
	start := end - count*peerIDSize
	if start < 0 || count > maxAnswering {
		return nil, nil // Another kind of upstream wrote it.
	}
	for id := range slices.Chunk(note[start:end], peerIDSize) {
		answering = append(answering, peerID(binary.BigEndian.Uint32(id)))
	}
	return note[:start], answering
}

func (p *dtlsPeers) answered(id peerID) {
	delete(p.silent, id)
	if !slices.Contains(p.answering, id) {
		oldest := max(len(p.answering)+1-maxAnswering, 0)
		p.answering = append(p.answering[oldest:], id)
	}
}

var errNoGoodbye = errors.New("the peer did not answer the end of the DTLS session, so its readings are sent again; " +
	"check the link, and whether the collector has restarted")

// finishDTLS ends the session, and confirms its readings if the peer held it to
// the end.
func (s *plainSession) finishDTLS() error {
	peers, id := &s.peers, s.to.peerID()
	wait := peers.goodbyeTime
	if peers.silent[id] {
		wait = silentGoodbyeTime
	}
	ctx, cancel := context.WithTimeout(s.life, wait)
	defer cancel()
	switch {
	case sayGoodbye(ctx, s.conns[:]...):
		peers.answered(id)
	case slices.Contains(peers.answering, id), !s.cannotAnswer(wait):
		return s.noGoodbye()
	case !peers.silent[id]:
		// Once may be chance, so these readings are still repeated.
		peers.silent[id] = true
		s.env.Log.Warn().Str("url", s.to.url.String()).Msg("the collector does not answer the end of a DTLS session; " +
			"from now on a new handshake counts instead, which does not show a restart: prefer tls:// if it has that")
		return s.noGoodbye()
	case s.cfg.Probe.set():
		if err := s.cfg.Probe.run(s.life); err != nil {
			return err
		}
	}
	return s.accept(s.sentAll)
}

// cannotAnswer tells a peer that never answers close_notify from an outage or a
// restart. It reports whether the peer completes a new handshake, and yet does not
// answer when that session ends at once.
func (s *plainSession) cannotAnswer(wait time.Duration) bool {
	dialing, cancel := context.WithTimeout(s.life, s.peers.goodbyeTime)
	defer cancel()
	conn, err := s.dial(dialing, s.to)
	if err != nil {
		return false
	}
	defer func() { _ = conn.Close() }()             // It has carried nothing.
	s.workers.Go(func() { _ = receive(conn, nil) }) // Goodbye tells how it ended.
	closing, cancel := context.WithTimeout(s.life, wait)
	defer cancel()
	if sayGoodbye(closing, conn) {
		s.peers.answered(s.to.peerID())
		return false
	}
	return s.life.Err() == nil
}

// noGoodbye ends a session whose readings stay in doubt.
func (s *plainSession) noGoodbye() error {
	s.peers.goodbyeTime = min(2*s.peers.goodbyeTime, maxGoodbyeTime)
	// The cursor stays, but its note may have a new peer.
	return errors.Join(errNoGoodbye, s.accept(footprint{}))
}
