// Package plural formats a count with its noun in the singular or plural.
package plural

import "fmt"

// Count returns "1 meter" or "2 meters". The noun's plural must end in a plain s.
func Count[N ~int | ~int64 | ~uint16 | ~uint64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
