//go:build unix

package sensor

import (
	"os/exec"
	"syscall"
)

// runGroup runs a command in a process group of its own and leaves none of the
// group behind, for a script's children outlive a killed script.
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
