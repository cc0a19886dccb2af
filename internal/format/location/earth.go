package location

import "math"

const (
	// MeanRadius is that of the Earth, in metres.
	MeanRadius = 6371008.8
	// maxRadius exceeds the ellipsoid's radius of curvature everywhere, so a cell that is
	// measured with it is never larger than calculated.
	maxRadius = 6400000
	degree    = math.Pi / 180

	// cellSide is a grid cell's side as a share of the circle's radius. Half its
	// diagonal, with rounding, is within cellReach, which leaves the rest of the
	// radius for the position's own uncertainty.
	cellSide  = 1.25
	cellReach = 0.9
)

// Valid reports whether the coordinates are in range.
func (p Position) Valid() bool {
	return math.Abs(p.Latitude) <= 90 && math.Abs(p.Longitude) <= 180 &&
		math.Abs(p.Altitude) <= math.MaxFloat32 && p.Radius >= 0 && p.Radius <= math.MaxFloat32
}

// Distance returns the metres between two positions along the ground.
func Distance(a, b Position) float64 {
	north, east := math.Sin((b.Latitude-a.Latitude)*degree/2), math.Sin((b.Longitude-a.Longitude)*degree/2)
	h := north*north + math.Cos(a.Latitude*degree)*math.Cos(b.Latitude*degree)*east*east
	return 2 * MeanRadius * math.Asin(math.Sqrt(min(h, 1)))
}

// coarsen returns a circle around the centre of the position's grid cell that contains
// the position's own circle. The result does not reveal where in the cell the position
// is.
func coarsen(p Position, radius uint32) Position {
	r := float64(radius)
	rows := math.Ceil(math.Pi * maxRadius / (cellSide * r))
	south, north := cell(p.Latitude, 90, rows)
	// Rows get fewer columns toward the poles, so that cells do not get narrow.
	widest := math.Cos(max(south, -north, 0) * degree)
	if p.Longitude == 180 || math.Abs(p.Latitude) == 90 {
		p.Longitude = -180 // The same place has the same cell, however it is written.
	}
	west, east := cell(p.Longitude, 180, math.Ceil(2*math.Pi*maxRadius*widest/(cellSide*r)))
	middle := func(a, b float64) float64 { return math.Round((a+b)/2*1e6) / 1e6 }
	return Position{
		Latitude: middle(south, north), Longitude: middle(west, east),
		Radius: float32(r * math.Ceil(cellReach+float64(p.Radius)/r)),
	}
}

// cell divides the range from -limit to limit into n equal steps, and returns the
// bounds of the step that contains x.
func cell(x, limit, n float64) (low, high float64) {
	step := 2 * limit / n
	low = min(math.Floor((x+limit)/step), n-1)*step - limit
	return low, low + step
}
