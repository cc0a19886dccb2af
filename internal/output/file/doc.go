// Package file has the outputs on the local machine: JSON lines to a file, a named
// pipe or standard output, and numbered IPFIX files (RFC 5655).
package file
