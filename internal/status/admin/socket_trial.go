package admin

import (
	"context"
	"os"
	"path/filepath"
	"strings"
)

// A trial node is one that runs without a config. Its files are in a temporary
// folder with a random name, which only its user can enter.
const (
	trialPrefix = "concentrator-"
	// TrialSocket is the name of the socket in that folder.
	TrialSocket = "buffer.db.sock"
)

// MakeTrialFolder makes the folder of a node that runs without a config.
func MakeTrialFolder() (string, error) { return os.MkdirTemp("", trialPrefix) }

// FindTrial returns the socket of a node that this user runs without a config. It
// skips folders in which another user could have put a socket.
func FindTrial(ctx context.Context) (socket string, found bool) {
	entries, _ := os.ReadDir(os.TempDir()) // What cannot be listed is not found.
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), trialPrefix) {
			continue
		}
		info, err := entry.Info()
		if err != nil || !info.IsDir() || !isPrivate(info) {
			continue
		}
		socket = filepath.Join(os.TempDir(), entry.Name(), TrialSocket)
		if Answers(ctx, socket) {
			return socket, true
		}
	}
	return "", false
}

// Answers reports whether a node listens on the socket.
func Answers(ctx context.Context, socket string) bool {
	conn, err := dial(ctx, socket)
	if err != nil {
		return false
	}
	_ = conn.Close() // Nothing was written.
	return true
}
