package mounts

import (
	"slices"
	"testing"
)

func TestOnlyWhatIsMountedAtBootIsExpected(t *testing.T) {
	const fstab = `# /dev/sdb1 /mnt/old ext4 defaults 0 2
UUID=1 /mnt/my\040usb ext4 defaults,nofail 0 2
/dev/sdc1 /mnt/spare ext4 user,noauto 0 0
/srv /mnt/bound none bind
`
	if got := fstabTargets(fstab); !slices.Equal(got, []string{"/mnt/my usb"}) {
		t.Errorf("fstab gives %q", got)
	}
	const uci = `config 'global'
	option	auto_mount	'1'

config 'mount'
	option	target	'/mnt/sda1'
	option	enabled	'0'

config mount
	# option target '/mnt/old'
	option enabled '1'
	option target "/mnt/usb"`
	if got := uciTargets(uci); !slices.Equal(got, []string{"/mnt/usb"}) {
		t.Errorf("block-mount's table gives %q", got)
	}
}
