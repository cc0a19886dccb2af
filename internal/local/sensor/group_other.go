//go:build !unix

package sensor

import "os/exec"

func runGroup(cmd *exec.Cmd) error { return cmd.Run() }
