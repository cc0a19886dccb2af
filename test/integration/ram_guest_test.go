//go:build linux && guest

package integration

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The guest has two flash chips in RAM: mtd0 is NOR, and mtd1 is NAND under UBI.
func TestFlashInGuest(t *testing.T) {
	if !inGuest(t, "-m", "mtdram total_size=4096 erase_size=64", "-m", "nandsim id_bytes=0x20,0x33", "-m", "ubi mtd=1",
		"-m", "jffs2", "-m", "overlay", "-m", "deflate", "-m", "lzo", "-m", "zstd", "-m", "ubifs") {
		return
	}
	const config = onLoopback + toJSONFile + "admin: {socket: admin.sock}\nbuffer: {path: '%s/buffer.db', commit_interval: 20ms}"
	jffs2 := mounted(t, "mtd0", "jffs2", "")
	overlay := overlayOn(t, jffs2)
	for name, dir := range map[string]string{"JFFS2": jffs2, "overlay": overlay} {
		t.Run(name, func(t *testing.T) {
			out := cli(t, nil, newNode(t, config, dir).args...)
			t.Log(out.stderr)
			equal(t, "exit code", out.code, 1)
			expectText(t, "the error", out.stderr, "cannot map files", "JFFS2", "tmpfs", "USB", "UBIFS")
			left, err := filepath.Glob(dir + "/buffer.db*")
			must(t, err)
			equalLists(t, "files left behind", left, nil)
		})
	}
	t.Run("state file on JFFS2", func(t *testing.T) { keepsState(t, jffs2+"/state") })
	t.Run("state file on the overlay", func(t *testing.T) { keepsState(t, overlay+"/etc/state") })
	t.Run("UBIFS", func(t *testing.T) {
		makeUBIVolume(t, "data", 8<<20)
		n, m := startNode(t, config, mounted(t, "ubi0:data", "ubifs", "")), newMeter(t)
		m.sendNumbered(n, 1000)
		n.awaitDrained(1000)
		n.kill()
		n.start()
		m.sendNumbered(n, 1000)
		n.expectNumbered(2000)
		equalLists(t, "warnings", n.logged(`"level":"warn"`, "buffer"), nil)
	})
}

// makeUBIVolume does what ubimkvol does, which busybox lacks.
func makeUBIVolume(t *testing.T, name string, size uint64) {
	const makeVolume, dynamic = 0x40986f00, 3
	var request [152]byte // struct ubi_mkvol_req, for volume 0
	binary.NativeEndian.PutUint32(request[4:], 1)
	binary.NativeEndian.PutUint64(request[8:], size)
	request[16] = dynamic
	binary.NativeEndian.PutUint16(request[18:], uint16(copy(request[24:], name)))
	device, err := os.Open("/dev/ubi0")
	must(t, err)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, device.Fd(), makeVolume, uintptr(unsafe.Pointer(&request))); errno != 0 {
		t.Fatal(errno)
	}
	must(t, device.Close())
}
