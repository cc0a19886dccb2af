// Package boltfile reads a buffer's bbolt file with every page checked, and salvages
// records from a file that is damaged.
//
// It exists because bbolt has no checksums on its data and trusts every byte of its
// pages. One changed byte can make a cycle that overflows the stack, or a length that
// exhausts the memory, and a Go program can recover from neither. So the buffer reads
// through a Tree instead of through bbolt, and writes through a Writer, which checks
// the pages that bbolt is about to use. When a check fails, an Index finds the records
// that are still readable, by the header and checksum that each one carries.
//
// This package rests on bbolt's private file format, which bbolt may change in any
// release. It relies on the page layouts listed in page.go, on keys and values being
// stored without gaps, on the freelist being sorted, and on which pages bbolt reads to
// put or delete a key. TestBboltVersion fails when go.mod names another version of
// bbolt, so that someone checks these assumptions again.
package boltfile
