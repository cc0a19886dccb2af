package ipfix

import (
	"slices"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// IANA's elements.
const (
	idExportingProcess       reading.ElementID = 144
	idTemplate               reading.ElementID = 145
	idDomain                 reading.ElementID = 149
	idNotSentFlows           reading.ElementID = 166
	idExporterPort           reading.ElementID = 217
	idAnonymizationFlags     reading.ElementID = 285
	idAnonymizationTechnique reading.ElementID = 286
	idElementIndex           reading.ElementID = 287
	idSubTemplateList        reading.ElementID = 292
	idSubTemplateMultiList   reading.ElementID = 293
	idElement                reading.ElementID = 303
	idDataType               reading.ElementID = 339
	idDescription            reading.ElementID = 340
	idName                   reading.ElementID = 341
	idRangeBegin             reading.ElementID = 342
	idRangeEnd               reading.ElementID = 343
	idSemantics              reading.ElementID = 344
	idUnits                  reading.ElementID = 345
	idEnterprise             reading.ElementID = 346
	idExporterIPv4           reading.ElementID = 403
	idExporterIPv6           reading.ElementID = 404
	idIntermediateProcess    reading.ElementID = 406
	idIgnoredRecords         reading.ElementID = 407
)

// Elements of the concentrator's own enterprise that only IPFIX has.
const (
	idInvalid    reading.ElementID = 47
	idMean       reading.ElementID = 48
	idCheckpoint reading.ElementID = 49
)

var (
	meterField = iana(reading.OriginalObservationDomainID, 4)
	timeField  = iana(reading.ObservationTimeSeconds, 4)
)

func ownElements(own reading.Enterprise) []reading.Element {
	return slices.Concat(records.Elements(own), location.Elements(own), []reading.Element{
		{Key: reading.Key{Enterprise: own, ID: idInvalid}, Name: "invalidField", Type: reading.OctetArray},
		{Key: reading.Key{Enterprise: own, ID: idMean}, Name: "summaryMean", Type: reading.Float64},
		{Key: reading.Key{Enterprise: own, ID: idCheckpoint}, Name: "fileCheckpoint", Type: reading.OctetArray},
	})
}

func iana(id reading.ElementID, length uint16) reading.Field {
	return reading.Field{Key: reading.Key{ID: id}, Length: length}
}

func draft(id reading.ElementID, length uint16) reading.Field {
	return reading.Field{Key: reading.Key{Enterprise: location.Enterprise, ID: id}, Length: length}
}

func (e *Encoder) own(id reading.ElementID, length uint16) reading.Field {
	return reading.Field{Key: reading.Key{Enterprise: e.options.Enterprise, ID: id}, Length: length}
}
