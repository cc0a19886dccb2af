// Package record is a hand-written DTLS 1.2 record layer. It splits datagrams into
// records, and encrypts and decrypts those of a session whose handshake pion/dtls has
// finished.
//
// It exists to save memory. A session takes about 3 KB with it, against 41 KB with a
// pion.Conn, which keeps three goroutines and their buffers. A pion.Conn also answers
// close_notify before earlier messages have been read, and cannot wait for the answer
// to its own.
//
// The package rests on pion's private formats, which any release may change: the field
// names in the gob encoding of pion.State, from which NewCipher reads the master secret
// and the next sequence number, and the layout in which pion's ciphers take and return
// a record. TestPionVersionIsTheReviewedOne therefore fails when go.mod names another
// version of pion/dtls, and lists what to check.
package record
