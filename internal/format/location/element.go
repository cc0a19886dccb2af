package location

import "github.com/tinyipfix/concentrator/reading"

// Enterprise is the enterprise number of the draft's elements.
const Enterprise reading.Enterprise = 12559

// The elements of the draft's section 4.
const (
	IDCRS reading.ElementID = 401 + iota
	IDLatitude
	IDLongitude
	IDAltitude
	IDRadius
	IDCivicType
	IDCivicValue
	IDMethod
	IDTime
)

// The elements under the node's own enterprise number.
const (
	IDPart       reading.ElementID = 52
	idParts      reading.ElementID = 53
	IDCoarsening reading.ElementID = 80
)

// The EPSG codes of WGS 84, without and with height above the ellipsoid.
const (
	CRS2D = 4326
	CRS3D = 4979
)

// Elements returns the elements of location records.
func Elements(own reading.Enterprise) []reading.Element {
	return []reading.Element{
		{Key: draft(IDCRS), Name: "geospatialLocationCRSCode", Type: reading.Unsigned16},
		{Key: draft(IDLatitude), Name: "geospatialLocationLat", Type: reading.Float64, Unit: "deg"},
		{Key: draft(IDLongitude), Name: "geospatialLocationLng", Type: reading.Float64, Unit: "deg"},
		{Key: draft(IDAltitude), Name: "geospatialLocationAlt", Type: reading.Float64, Unit: "m"},
		{Key: draft(IDRadius), Name: "geospatialLocationRadius", Type: reading.Float32, Unit: "m"},
		{Key: draft(IDCivicType), Name: "civicLocationType", Type: reading.Unsigned8},
		{Key: draft(IDCivicValue), Name: "civicLocationValue", Type: reading.String},
		{Key: draft(IDMethod), Name: "locationMethod", Type: reading.Unsigned8},
		{Key: draft(IDTime), Name: "locationTime", Type: reading.DateTimeSeconds},
		{Key: reading.Key{Enterprise: own, ID: IDPart}, Name: "locationPart", Type: reading.Unsigned8},
		{Key: reading.Key{Enterprise: own, ID: idParts}, Name: "locationParts", Type: reading.Unsigned8},
		{Key: reading.Key{Enterprise: own, ID: IDCoarsening}, Name: "locationCoarsening", Type: reading.Unsigned32, Unit: "m"},
	}
}

func draft(id reading.ElementID) reading.Key { return reading.Key{Enterprise: Enterprise, ID: id} }

func field(enterprise reading.Enterprise, id reading.ElementID, length uint16) reading.Field {
	return reading.Field{Key: reading.Key{Enterprise: enterprise, ID: id}, Length: length}
}
