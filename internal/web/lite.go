// Package web serves the status page, /metrics and /healthz.
package web

import (
	"context"
	"errors"

	"github.com/tinyipfix/concentrator/internal/admin"
)

// Built says whether this build has an HTTP server.
const Built = false

// Node is what the server shows.
type Node interface {
	Status() admin.Status
	Meters() []admin.Meter
}

// Server is not in this build.
type Server struct{}

// Listen fails.
func Listen(string, Node) (*Server, error) { return nil, errors.New("this build has no HTTP server") }

// URL returns nothing.
func (*Server) URL() string { return "" }

// Serve does nothing.
func (*Server) Serve(context.Context) {}

// Close does nothing.
func (*Server) Close() {}
