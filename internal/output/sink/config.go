package sink

// Section returns a key of one upstream's entry in the config file. It lets an
// output read its own keys without importing package config.
type Section func(key string) Key

// Key is one config key, which need not be set. The methods that read it return the
// zero value if it is not set or is invalid, and record the problem in the second case.
// Only the first problem of each key is shown.
type Key interface {
	IsSet() bool
	Text() string
	// Pattern reads text with placeholders in braces.
	Pattern() string
	// Name reads printable text of limited length.
	Name(maxLength int) string
	// File reads a path, and makes it absolute.
	File() string
	Bool() bool

	// Fail records a problem.
	Fail(problem string)
	// Require records a problem if the key is not set.
	Require(example string)
	// Refuse records a problem if the key is set.
	Refuse(why string)
}

// Refuse records a problem for each of the keys that is set.
func (s Section) Refuse(why string, keys ...string) {
	for _, key := range keys {
		s(key).Refuse(why)
	}
}
