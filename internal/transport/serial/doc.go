// Package serial finds the messages in the bytes of a serial line.
package serial
