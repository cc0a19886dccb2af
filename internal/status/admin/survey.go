package admin

// Search picks some of a node's meters. Its zero fields pick all.
type Search struct {
	// Text is part of the name or the ID, or the whole name of the node.
	Text   string
	Silent bool
	Limit  int
}

// Survey is a view of the meters whose size does not depend on their number.
type Survey struct {
	Total  int `json:"total"`
	Silent int `json:"silent"`
	// Places has the largest first, and at most MaxPlaces.
	Places []Place `json:"places"`
	// Meters holds the first of the Found.
	Found  int     `json:"found"`
	Meters []Meter `json:"meters"`
}

// MaxPlaces bounds a survey.
const MaxPlaces = 100

// Place counts the meters that one node hears.
type Place struct {
	// Node is empty for meters that nobody has announced. Via is the address of
	// the child that they come through, if any.
	Node   string `json:"node"`
	Via    string `json:"via"`
	Meters int    `json:"meters"`
	Silent int    `json:"silent"`
}
