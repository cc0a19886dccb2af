//go:build unix

package sensor

import (
	"os/exec"
	"syscall"
)

// runGroup runs a command in its own process group, and kills the whole group afterwards.
// Killing only a script would leave its child processes running.
func runGroup(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if err := cmd.Start(); err != nil {
		return err
	}
	err := cmd.Wait()
	_ = cmd.Cancel() // Usually the group is gone.
	return err
}
