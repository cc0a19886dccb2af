//go:build linux

package integration

import (
	"encoding/binary"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// The examples of draft-festor-ipfix-metering-process-location-02 have this
// method and time.
const (
	draftMethod = 3
	draftTime   = 1234555555
	draftStart  = "locationMethod=3 locationTime=2009-02-13 20:05:55 "
)

// placePart is a location record as a child concentrator sends it.
type placePart struct {
	fields []field
	data   []byte
}

func (p placePart) with(id, length int, bits uint64) placePart {
	return placePart{
		append(slices.Clone(p.fields), field{locationEnterprise, id, length}),
		slices.Concat(p.data, binary.BigEndian.AppendUint64(nil, bits)[8-length:]),
	}
}

func positionPart(latitude, longitude float64, radius float32) placePart {
	p := placePart{}.with(408, 1, draftMethod).with(409, 4, draftTime).with(401, 2, 4326)
	if radius > 0 {
		p = p.with(405, 4, uint64(math.Float32bits(radius)))
	}
	return p.with(402, 8, math.Float64bits(latitude)).with(403, 8, math.Float64bits(longitude))
}

func civicPart(kind uint64, text string) placePart {
	p := placePart{}.with(408, 1, draftMethod).with(409, 4, draftTime).with(406, 1, kind)
	return placePart{append(p.fields, field{locationEnterprise, 407, 40}), slices.Concat(p.data, []byte(text), make([]byte, 40-len(text)))}
}

// placeMessages returns a template and a data message for each part.
func placeMessages(meter, time uint32, parts ...placePart) (messages [][]byte) {
	for i, p := range parts {
		fields := append([]field{meterField, timeField}, p.fields...)
		data := append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, meter), time), p.data...)
		if len(parts) > 1 {
			fields, data = append(fields, field{exampleEnterprise, 52, 1}, field{exampleEnterprise, 53, 1}), append(data, byte(i+1), byte(len(parts)))
		}
		messages = append(messages, templateMessage(128, fields...), dataMessage(128, i, data))
	}
	return messages
}

const fromAChild = "meters: [{address: 127.0.0.1, concentrator: true, duplicate_window: off}]\n"

func places(all []dumped, meter uint32) []string {
	return dumpedTexts(slices.DeleteFunc(having(all, "locationMethod"), func(d dumped) bool { return d.meter() != meter }))
}

// lastSetLength returns the length of the last set of a domain.
func lastSetLength(file []byte, domain uint32) (length int) {
	for _, message := range splitIPFIX(file) {
		for rest := message[16:]; len(rest) > 0 && binary.BigEndian.Uint32(message[12:]) == domain; rest = rest[length:] {
			length = int(binary.BigEndian.Uint16(rest[2:]))
		}
	}
	return length
}

func TestIPFIXLocationsFollowTheDraft(t *testing.T) {
	t.Parallel()
	const crs, inria = "geospatialLocationCRSCode=4326 ", "Inria Nancy-Grand Est"
	at := func(latitude, longitude string) string {
		return "geospatialLocationLat=" + latitude + " geospatialLocationLng=" + longitude
	}
	stamp := strings.TrimPrefix(draftStart, "locationMethod=3 ")
	examples := []struct {
		parts     []placePart
		setLength int
		want      string
	}{
		{[]placePart{positionPart(48.690855, 6.172851, 0)}, 27, draftStart + crs + at("48.690855", "6.172851")},
		{[]placePart{positionPart(42.5463, -73.2512, 850.24)}, 31, draftStart + crs + "geospatialLocationRadius=850.23999 " + at("42.5463", "-73.2512")},
		{[]placePart{positionPart(43.311, -73.422, 0), positionPart(43.111, -73.322, 0)}, 53,
			"locationMethod=3 " + crs + "subTemplateList " + stamp + at("43.311", "-73.422") + " " + stamp + at("43.111", "-73.322")},
		{[]placePart{civicPart(21, inria), civicPart(25, "Building B"), civicPart(28, "Office 123")}, 62, draftStart + "subTemplateList " +
			"civicLocationType=21 civicLocationValue=" + inria + " civicLocationType=25 civicLocationValue=Building B civicLocationType=28 civicLocationValue=Office 123"},
		{[]placePart{civicPart(21, inria), positionPart(-34.407, 150.8883, 0)}, 63, stamp + "subTemplateMultiList locationMethod=3 " + crs +
			at("-34.407", "150.8883") + " locationMethod=3 civicLocationType=21 civicLocationValue=" + inria},
		// The draft has no template for a track of different shapes.
		{[]placePart{positionPart(1, 2, 0), positionPart(3, 4, 5)}, 70, stamp + "subTemplateMultiList " + draftStart + crs + at("1", "2") + " " +
			draftStart + crs + "geospatialLocationRadius=5 " + at("3", "4")},
	}
	single, addr := tapUDP(t)
	// The delay keeps the parts, which come in several datagrams, in one batch.
	n := startNode(t, onLoopback+quickBuffer+fromAChild+"upstreams: [{"+toIPFIXFiles+", max_delay: 1h}, "+
		"{url: 'udp://%s', domains: single, "+quickIPFIX+"}]", addr)
	var messages [][]byte
	for i, example := range examples {
		messages = append(messages, placeMessages(uint32(i+1), draftTime, example.parts...)...)
	}
	m := newMeter(t)
	m.send(n, messages...)
	m.sendNumbered(n, 1)
	sent := n.await("the last reading", func(s status) bool { return s.Upstreams[1].Delivered == 1 }).Upstreams[1]
	n.stop()
	file, session := n.ipfixFiles()[0], single.await(t, sent)[0]
	inFile, inSession := ipfixDump(t, file), ipfixDump(t, session)
	for i, example := range examples {
		meter := uint32(i + 1)
		equalLists(t, "location", places(inFile, meter), []string{example.want})
		equal(t, "length of the set of "+example.want, lastSetLength(file, meter), example.setLength)
		got := places(inSession, meter)
		equalLists(t, "location in a single domain", got[max(len(got)-1, 0):], []string{"originalObservationDomainId=" + strconv.Itoa(i+1) + " " + example.want})
	}
	equalLists(t, "anonymization records", dumpedTexts(having(inFile, "anonymizationTechnique")), nil)
	equalLists(t, "complaints of tshark", tsharkComplaints(t, file), nil)
}

func TestIPFIXSaysThatAPositionIsCoarsened(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer+"location: "+inNancy+"\nupstreams: [{"+toIPFIXFiles+", location: 500m}]")
	n.await("the location", func(s status) bool { return s.Upstreams[0].Bytes > 0 })
	n.stop()
	all := ipfixDump(t, n.ipfixFiles()...)
	circles := having(all, "locationMethod")
	if len(circles) != 1 || circles[0].get("locationCoarsening") != "500" || circles[0].get("geospatialLocationRadius") != "500" ||
		strings.Contains(circles[0].String(), "48.690855") {
		t.Fatalf("got %v", circles)
	}
	scope, how := "templateId="+circles[0].template+" informationElementId=", " anonymizationFlags=3 anonymizationTechnique=3"
	equalLists(t, "anonymization records", dumpedTexts(having(all, "anonymizationTechnique")), []string{
		scope + "402 privateEnterpriseNumber=12559 informationElementIndex=4" + how,
		scope + "403 privateEnterpriseNumber=12559 informationElementIndex=5" + how,
	})
}

func TestIPFIXLosesNoPartOfALocationThatIsSplit(t *testing.T) {
	t.Parallel()
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+fromAChild+"upstreams: [{"+toIPFIXFiles+"}]")
	first := placeMessages(7, draftTime, civicPart(28, "Hall"), positionPart(1, 2, 0))
	second := placeMessages(7, draftTime+60, civicPart(28, "Attic"), positionPart(3, 4, 0))
	sendAndAwait := func(messages [][]byte) {
		before := n.status().Upstreams[0].Bytes
		m.send(n, messages...)
		n.await("a write", func(s status) bool { return s.Upstreams[0].Bytes > before })
	}
	sendAndAwait(first[:2])
	sendAndAwait(first[2:])
	sendAndAwait(second[:2])
	n.kill()
	n.start()
	m.send(n, second[2:]...)
	n.stop()
	var got []string
	for _, d := range having(ipfixDump(t, n.ipfixFiles()...), "locationMethod") {
		got = append(got, strings.Join([]string{d.get("locationPart"), strings.TrimRight(d.get("civicLocationValue"), "\x00"), d.get("geospatialLocationLat")}, ","))
	}
	equalLists(t, "part, room and latitude", got, []string{"1,Hall,", ",Hall,1", "1,Attic,", "2,,3"})
}
