//go:build linux && powercut

package powercut

import (
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

// Mount mounts the disk at a folder. Unmounting empties the kernel's cache of it.
func (d *Disk) Mount(dir string) (unmount func() error, err error) {
	server, err := fs.Mount(dir, &node{disk: d, object: d.root}, &fs.Options{
		MountOptions: fuse.MountOptions{DirectMount: true, DisableXAttrs: true, Name: "powercut"},
	})
	if err != nil {
		return nil, err
	}
	return func() error {
		// The FUSE server's own unmount needs no root, but also waits for copies of the mount in other
		// namespaces. Either way, the server ends when the last copy is unmounted.
		if syscall.Unmount(dir, 0) == nil {
			return nil
		}
		return server.Unmount()
	}, nil
}

// node is an object as one mount shows it.
type node struct {
	fs.Inode
	disk   *Disk
	object *object
}

func (o *object) kind() uint32 {
	if o.current.entries != nil {
		return syscall.S_IFDIR
	}
	return syscall.S_IFREG
}

func (o *object) describe(a *fuse.Attr) {
	a.Mode, a.Size, a.Nlink = o.kind()|0o700, uint64(len(o.current.data)), 1
}

func (n *node) child(ctx context.Context, o *object, out *fuse.EntryOut) *fs.Inode {
	o.describe(&out.Attr)
	return n.NewPersistentInode(ctx, &node{disk: n.disk, object: o}, fs.StableAttr{Mode: o.kind()})
}

func (n *node) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	n.disk.mu.Lock()
	defer n.disk.mu.Unlock()
	o := n.object.current.entries[name]
	if o == nil {
		return nil, syscall.ENOENT
	}
	if known := n.GetChild(name); known != nil {
		o.describe(&out.Attr)
		return known, 0
	}
	return n.child(ctx, o, out), 0
}

func (n *node) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	n.disk.mu.Lock()
	defer n.disk.mu.Unlock()
	n.object.describe(&out.Attr)
	return 0
}

func (n *node) Setattr(_ context.Context, _ fs.FileHandle, in *fuse.SetAttrIn, out *fuse.AttrOut) syscall.Errno {
	return n.disk.operate(func() {
		if size, ok := in.GetSize(); ok {
			n.object.change(func(c *content) { c.resize(int(size)) })
		}
		n.object.describe(&out.Attr)
	})
}

func (n *node) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) { return nil, 0, 0 }

func (n *node) Read(_ context.Context, _ fs.FileHandle, dst []byte, at int64) (fuse.ReadResult, syscall.Errno) {
	n.disk.mu.Lock()
	defer n.disk.mu.Unlock()
	data := n.object.current.data
	return fuse.ReadResultData(dst[:copy(dst, data[min(int(at), len(data)):])]), 0
}

func (n *node) Write(_ context.Context, _ fs.FileHandle, data []byte, at int64) (uint32, syscall.Errno) {
	return uint32(len(data)), n.disk.operate(func() { n.object.write(int(at), data) })
}

// Fsync serves files and folders.
func (n *node) Fsync(context.Context, fs.FileHandle, uint32) syscall.Errno {
	return n.disk.operate(func() {
		if !n.disk.IgnoreSync {
			n.object.persist(func() bool { return true })
		}
	})
}

func (n *node) add(ctx context.Context, name string, o *object, out *fuse.EntryOut) (inode *fs.Inode, errno syscall.Errno) {
	errno = n.disk.operate(func() {
		n.object.change(func(c *content) { c.entries[name] = o })
		inode = n.child(ctx, o, out)
	})
	return inode, errno
}

func (n *node) Create(ctx context.Context, name string, _, _ uint32, out *fuse.EntryOut) (*fs.Inode, fs.FileHandle, uint32, syscall.Errno) {
	inode, errno := n.add(ctx, name, new(object), out)
	return inode, nil, 0, errno
}

func (n *node) Mkdir(ctx context.Context, name string, _ uint32, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	return n.add(ctx, name, newFolder(), out)
}

func (n *node) Unlink(_ context.Context, name string) syscall.Errno {
	return n.disk.operate(func() { n.object.change(func(c *content) { delete(c.entries, name) }) })
}

func (n *node) Rename(_ context.Context, name string, parent fs.InodeEmbedder, newName string, flags uint32) syscall.Errno {
	if parent.EmbeddedInode() != &n.Inode || flags != 0 {
		return syscall.ENOTSUP
	}
	return n.disk.operate(func() {
		o := n.object.current.entries[name]
		n.object.change(func(c *content) {
			delete(c.entries, name)
			c.entries[newName] = o
		})
	})
}
