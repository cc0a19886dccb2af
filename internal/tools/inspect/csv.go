package inspect

import (
	"bytes"
	"encoding/json"
	"io"
	"strconv"
	"strings"
	"unicode"
)

// startCSV returns a function that converts a JSON line to CSV, with one row for each value.
// Readings differ in their fields, so fields cannot be the columns. Converting from the JSON
// keeps names and numbers the same in both formats.
func startCSV(w io.Writer) (func(line []byte) error, error) {
	_, err := io.WriteString(w, "time,start,meter,name,count,field,value\r\n")
	return func(line []byte) error {
		var l struct{ Time, Start, Meter, Name, Count, Values json.RawMessage }
		if err := json.Unmarshal(line, &l); err != nil {
			return err
		}
		prefix := strings.Join([]string{cell(l.Time), cell(l.Start), cell(l.Meter), cell(l.Name), cell(l.Count), ""}, ",")
		values := json.NewDecoder(bytes.NewReader(l.Values))
		_, err := values.Token()
		for err == nil && values.More() {
			var value json.RawMessage
			key, _ := values.Token() // Decode returns the same error.
			err = values.Decode(&value)
			if err == nil {
				name, _ := key.(string)
				_, err = io.WriteString(w, prefix+textCell(name)+","+cell(value)+"\r\n")
			}
		}
		return err
	}, err
}

func cell(value json.RawMessage) string {
	var text string
	switch {
	case len(value) == 0 || string(value) == "null":
		return ""
	case json.Unmarshal(value, &text) == nil:
		return textCell(text)
	case value[0] == '[' || value[0] == '{':
		return textCell(string(value))
	}
	return string(value)
}

// textCell escapes text that a spreadsheet would run as a formula, or a terminal as a control
// sequence. In locales with a decimal comma, a semicolon also starts a cell.
func textCell(text string) string {
	var printable strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) {
			printable.WriteRune(r)
		} else {
			printable.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	parts := strings.Split(printable.String(), ";")
	for i, part := range parts {
		if strings.IndexAny(strings.TrimLeft(part, ` "`), "=+-@＝＋－＠") == 0 {
			parts[i] = "'" + part
		}
	}
	text = strings.Join(parts, ";")
	if strings.ContainsAny(text, `",;`) {
		return `"` + strings.ReplaceAll(text, `"`, `""`) + `"`
	}
	return text
}
