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
	// A DTLS peer has firstCloseTimeout to answer close_notify. The time doubles
	// whenever it does not, as the link may be slow, up to maxCloseTimeout.
	firstCloseTimeout = 3 * time.Second
	maxCloseTimeout   = 20 * time.Second
	// silentCloseTimeout is for a peer that is not expected to answer.
	silentCloseTimeout = time.Second

	// maxAnswering bounds the peers that are remembered. It is twice the URLs of an upstream.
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
	// silent holds those that have never answered, not even right after a handshake.
	silent       map[peerID]bool
	closeTimeout time.Duration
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

var errNoCloseNotify = errors.New("the peer did not answer the end of the DTLS session, so its readings are sent again; " +
	"check the link, and whether the collector has restarted")

// finishDTLS ends the session, and confirms its readings if the peer answers the
// close_notify, which shows that it had the session all along.
func (s *plainSession) finishDTLS() error {
	peers := &s.peers
	id := s.to.peerID()
	wait := peers.closeTimeout
	if peers.silent[id] {
		wait = silentCloseTimeout
	}
	ctx, cancel := context.WithTimeout(s.graceCtx, wait)
	defer cancel()
	switch {
	case shutdown(ctx, s.conns[:]...):
		peers.answered(id)
	case slices.Contains(peers.answering, id), !s.cannotAnswer(wait):
		return s.closeUnanswered()
	case !peers.silent[id]:
		// The first time may be chance, so these readings are still sent again.
		peers.silent[id] = true
		s.status.log.Warn().Str("url", s.to.url.String()).Msg("the collector does not answer the end of a DTLS session; " +
			"from now on a new handshake counts instead, which does not show a restart: prefer tls:// if it has that")
		return s.closeUnanswered()
	case s.cfg.Probe.set():
		if err := s.cfg.Probe.run(s.graceCtx); err != nil {
			return err
		}
	}
	return s.confirm(s.tracker.sent)
}

// cannotAnswer distinguishes a peer that never answers close_notify from an outage or a
// restart. It reports whether the peer completes a new handshake, and yet does not
// answer when that session ends at once.
func (s *plainSession) cannotAnswer(wait time.Duration) bool {
	dialing, cancel := context.WithTimeout(s.graceCtx, s.peers.closeTimeout)
	defer cancel()
	conn, err := s.dial(dialing, s.to)
	if err != nil {
		return false
	}
	defer func() { _ = conn.Close() }()             // It has carried nothing.
	s.workers.Go(func() { _ = receive(conn, nil) }) // shutdown reports how it ended.
	closing, cancel := context.WithTimeout(s.graceCtx, wait)
	defer cancel()
	if shutdown(closing, conn) {
		s.peers.answered(s.to.peerID())
		return false
	}
	return s.graceCtx.Err() == nil
}

// closeUnanswered ends a session whose readings stay unconfirmed.
func (s *plainSession) closeUnanswered() error {
	s.peers.closeTimeout = min(2*s.peers.closeTimeout, maxCloseTimeout)
	// The cursor stays, but its note may have a new peer.
	return errors.Join(errNoCloseNotify, s.confirm(sendMark{}))
}
