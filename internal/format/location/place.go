// Package location encodes the locations of
// draft-festor-ipfix-metering-process-location-02 as fixed-length records, reassembles
// them, and coarsens them for privacy.
package location

import (
	"slices"
	"strconv"
)

// The limits of one Place.
const (
	MaxPositions = 32
	MaxCivic     = 32
	// MaxCivicLength is in bytes.
	MaxCivicLength = 200
)

// Method is how a location was obtained.
type Method uint8

// The methods of the draft's section 8.1.
const (
	GPS Method = iota
	AssistedGPS
	Manual
	DHCP
	Triangulation
	Cell
	WiFi
)

// Methods returns the methods that have a name.
func Methods() []Method { return []Method{GPS, AssistedGPS, Manual, DHCP, Triangulation, Cell, WiFi} }

func (m Method) String() string {
	if m > WiFi {
		return strconv.Itoa(int(m))
	}
	return [...]string{"gps", "a-gps", "manual", "dhcp", "triangulation", "cell", "802.11"}[m]
}

// Position is a point or a circle in WGS 84.
type Position struct {
	// Time is when the position was obtained, in Unix seconds. Records replaces 0 with the
	// current time. In a reassembled Place, 0 means unknown.
	Time                uint32
	Latitude, Longitude float64
	// Altitude is in metres above the ellipsoid.
	Altitude    float64
	HasAltitude bool
	// Radius is the uncertainty in metres, or 0 for a point.
	Radius float32
}

// CRS returns the position's coordinate reference system.
func (p Position) CRS() uint16 {
	if p.HasAltitude {
		return CRS3D
	}
	return CRS2D
}

// Civic is one entry of an address.
type Civic struct {
	// Type is a CAtype of RFC 4776, or Country.
	Type  uint8
	Value string
}

// Country is the one CAtype that RFC 4776 reserves. It stands for the country
// code, which that RFC carries outside its entries and the draft leaves out.
const Country = 255

// Place is where a node or a meter is.
type Place struct {
	Method Method
	// Positions is oldest first. More than one is a track.
	Positions []Position
	Civic     []Civic
	// CivicTime is when the address was obtained. Zero has the same meaning as in
	// Position.Time.
	CivicTime uint32
	// Coarsening is the radius in metres to which a Filter coarsened the position,
	// or 0 if it is as it was obtained.
	Coarsening uint32
}

// Empty reports whether the place has neither a position nor an address.
func (p Place) Empty() bool { return len(p.Positions) == 0 && len(p.Civic) == 0 }

// Equal reports whether two places are the same, times included.
func (p Place) Equal(q Place) bool {
	return p.Method == q.Method && p.CivicTime == q.CivicTime && p.Coarsening == q.Coarsening &&
		slices.Equal(p.Positions, q.Positions) && slices.Equal(p.Civic, q.Civic)
}

// CivicMethod returns how the civic entries were obtained. GPS gives no address, so an
// address beside a GPS position counts as Manual.
func (p Place) CivicMethod() Method {
	if len(p.Positions) > 0 && p.Method <= AssistedGPS {
		return Manual
	}
	return p.Method
}
