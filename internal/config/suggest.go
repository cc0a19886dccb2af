package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

var separators = strings.NewReplacer("-", "_", " ", "_")

// normalise makes "Max-Size" and "max size" both "max_size".
func normalise(word string) string {
	return separators.Replace(strings.ToLower(strings.TrimSpace(word)))
}

// suggest returns a hint that names the choice closest to word. If none is close, the
// hint lists them all.
func suggest(word string, choices []string) string {
	if len(choices) == 0 {
		return "there is nothing to choose from"
	}
	word = normalise(word[:min(len(word), maxKey)])
	nearest := slices.MinFunc(choices, func(a, b string) int {
		return cmp.Or(distance(word, normalise(a))-distance(word, normalise(b)), strings.Compare(a, b))
	})
	if distance(word, normalise(nearest)) <= min(max(2, len(nearest)/2), len(nearest)-1) || len(choices) > 60 {
		return fmt.Sprintf("did you mean %q?", nearest)
	}
	return "choose from " + strings.Join(choices, ", ")
}

// distance returns the Levenshtein edit distance between a and b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			change := diagonal
			if a[i] != b[j] {
				change++
			}
			diagonal = row[j+1]
			row[j+1] = min(change, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
