// Package order sorts slices where binary size matters more than speed. The compiler copies
// slices.SortFunc for each element type, at about 25 KB a copy on MIPS; here all
// types share one. Hot paths use slices.
package order

import "sort"

// Sort is slices.SortFunc.
func Sort[T any](list []T, compare func(a, b T) int) { sort.Sort(&sorter[T]{list, compare}) }

// Stable is slices.SortStableFunc.
func Stable[T any](list []T, compare func(a, b T) int) { sort.Stable(&sorter[T]{list, compare}) }

type sorter[T any] struct {
	list    []T
	compare func(a, b T) int
}

func (s *sorter[T]) Len() int           { return len(s.list) }
func (s *sorter[T]) Less(i, j int) bool { return s.compare(s.list[i], s.list[j]) < 0 }
func (s *sorter[T]) Swap(i, j int)      { s.list[i], s.list[j] = s.list[j], s.list[i] }
