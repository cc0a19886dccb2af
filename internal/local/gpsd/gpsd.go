// Package gpsd decides when a node sends its own location, and reads its position from
// gpsd.
package gpsd

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/location"
)

const (
	// maxLine is several times gpsd's longest report, which lists the satellites.
	maxLine         = 64 << 10
	greetingTimeout = 10 * time.Second
	watchCommand    = `?WATCH={"enable":true,"json":true};` + "\n"
)

// report holds the fields that are used from a line of gpsd's JSON protocol.
type report struct {
	Class  string   `json:"class"`
	Device string   `json:"device"`
	Mode   int      `json:"mode"`
	Time   string   `json:"time"`
	Lat    *float64 `json:"lat"`
	Lon    *float64 `json:"lon"`
	// AltHAE is above the ellipsoid, as EPSG 4979 has it; gpsd's "alt" is not.
	AltHAE *float64 `json:"altHAE"`
	EPH    float64  `json:"eph"`
	EPX    float64  `json:"epx"`
	EPY    float64  `json:"epy"`
	EPV    float64  `json:"epv"`
}

// position returns false if the report holds no fix.
func (r report) position() (location.Position, bool) {
	const fix2D, fix3D = 2, 3
	if r.Mode < fix2D || r.Lat == nil || r.Lon == nil {
		return location.Position{}, false
	}
	p := location.Position{Latitude: *r.Lat, Longitude: *r.Lon}
	radius := cmp.Or(r.EPH, math.Hypot(r.EPX, r.EPY))
	if r.Mode >= fix3D && r.AltHAE != nil {
		p.Altitude, p.HasAltitude = *r.AltHAE, true
		if radius > 0 {
			radius = max(radius, r.EPV) // The circle is now a sphere.
		}
	}
	p.Radius = float32(min(max(radius, 0), math.Pi*location.MeanRadius))
	if t, err := time.Parse(time.RFC3339, r.Time); err == nil && t.Unix() > 0 && t.Unix() <= math.MaxUint32 {
		p.Time = uint32(t.Unix())
	}
	return p, p.Valid()
}

// watch calls handle with gpsd's greeting and each position report, until the
// connection or the context ends. It returns the reason.
func watch(ctx context.Context, conn net.Conn, handle func(report)) error {
	defer func() { _ = conn.Close() }() // Nothing is left to send.
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(greetingTimeout)) // If it is closed, the write says so.
	if _, err := io.WriteString(conn, watchCommand); err != nil {
		return err
	}
	lines := bufio.NewScanner(conn)
	lines.Buffer(nil, maxLine)
	greeted := false
	for lines.Scan() {
		var r report
		switch err := json.Unmarshal(lines.Bytes(), &r); {
		case !greeted && r.Class != "VERSION":
			return errors.New("what answers there is not gpsd; its port is usually 2947")
		case !greeted:
			greeted = true
			_ = conn.SetDeadline(time.Time{}) // Without a receiver, gpsd is silent.
			handle(report{Class: r.Class})
		case err == nil && r.Class == "TPV":
			handle(r)
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("reading from gpsd: %w", err)
	}
	return errors.New("gpsd closed the connection")
}
