package buffer

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
)

var flips = flag.Int("flips", 0, "flip every byte of every page header and element in three ways, and then so many bytes at random")

// structure returns the file offsets of the bytes that describe the tree: headers,
// elements and keys. Unless all is set, it leaves out most leaves, elements and high-order
// bytes.
func (s *sample) structure(t testing.TB, all bool) (places []int64) {
	add := func(at int64, size, stride int) {
		for i := range int64(size) {
			if all || i%int64(stride) == 0 {
				places = append(places, at+i)
			}
		}
	}
	add(0, boltfile.MetaSize, 8)
	add(pageSize, boltfile.MetaSize, 8)
	add(s.tree.Freelist.Offset(), boltfile.PageHeaderSize, 2)
	add(s.tree.Freelist.Offset()+boltfile.PageHeaderSize, 8*len(s.tree.Free), 8)
	leaves := map[boltfile.Table]int{}
	for _, n := range s.allNodes(t) {
		if n.Leaf {
			if leaves[n.Table]++; leaves[n.Table] > 1 && n.Table != boltfile.TableRoot && !all {
				continue
			}
		}
		add(n.At, boltfile.PageHeaderSize, 2)
		for i := range n.Count {
			if all || i == 0 || i == n.Count-1 || n.Table == boltfile.TableRoot {
				add(n.At+int64(boltfile.PageHeaderSize+i*boltfile.ElementSize), boltfile.ElementSize, 4)
				add(n.ValueAt(i)-int64(len(n.Key(i))), len(n.Key(i)), 7)
				add(n.ValueAt(i), min(len(n.Value(i)), boltfile.BucketHeaderSize), 8)
			}
		}
	}
	return places
}

func TestOneFlippedByte(t *testing.T) {
	t.Parallel()
	const backlog = 20_000
	s, dir, random := newSample(t, backlog), fastDir(t), rand.New(rand.NewPCG(3, 4))
	places := s.structure(t, false)
	if *flips > 0 {
		places = slices.Repeat(s.structure(t, true), 3)
	}
	for range max(*flips, 60) {
		places = append(places, random.Int64N(s.tree.Pages.Offset()))
	}
	worst, repaired := 0, 0
	for i, at := range places {
		file := bytes.Clone(s.file)
		mask := []byte{1 << random.IntN(8), 1 + byte(random.IntN(255)), 1}[i%3]
		file[at] ^= mask
		what := fmt.Sprintf("byte %d of page %d ^ %#x", at%pageSize, at/pageSize, mask)
		o := s.try(t, dir, what, file)
		if o.lost > backlog/10 || o.counted != o.lost || o.entriesLost > 1 || o.lost > 0 && len(o.events) == 0 {
			t.Fatalf("%s: %+v", what, o)
		}
		if worst = max(worst, o.lost); len(o.events) > 0 {
			repaired++
		}
	}
	t.Logf("of %d flips %d needed a repair, and the worst cost %d readings", len(places), repaired, worst)
}

func TestDamagedPages(t *testing.T) {
	t.Parallel()
	s := newSample(t, 20_000)
	blocks, order := s.nodes(t, boltfile.TableBlocks), s.tree.Order
	branch, leaf, state := blocks[0], blocks[len(blocks)/2], s.nodes(t, 'j')
	zero := func(at ...int64) func([]byte) []byte {
		return func(file []byte) []byte {
			for _, at := range at {
				clear(file[at:][:pageSize])
			}
			return file
		}
	}
	set := func(at int64, size int, v uint64) func([]byte) []byte {
		return func(file []byte) []byte {
			switch size {
			case 2:
				order.PutUint16(file[at:], uint16(v))
			case 4:
				order.PutUint32(file[at:], uint32(v))
			default:
				order.PutUint64(file[at:], v)
			}
			return file
		}
	}
	page := func(n *boltfile.Node) uint64 { return uint64(n.At / pageSize) }
	const firstChild, anything = boltfile.PageHeaderSize + 8, 1 << 30
	freelist, newest := s.tree.Freelist.Offset(), boltfile.PageID(s.tree.Commit%2).Offset()
	for name, c := range map[string]struct {
		damage            func([]byte) []byte
		readings, entries int
	}{
		"zeroed freelist":      {damage: zero(freelist)},
		"zeroed branch":        {damage: zero(branch.At)},
		"zeroed state branch":  {damage: zero(state[0].At)},
		"zeroed leaf":          {damage: zero(leaf.At), readings: 500},
		"zeroed state leaf":    {damage: zero(state[1].At), entries: state[1].Count},
		"zeroed layouts":       {damage: zero(s.nodes(t, boltfile.TableLayoutsCopy)[0].At)},
		"zeroed root":          {damage: zero(s.tree.Root.Offset()), entries: 13},
		"both meta pages":      {damage: zero(0, pageSize)},
		"newest meta page":     {damage: zero(newest)},
		"older meta page":      {damage: zero(pageSize - newest)},
		"metas and a branch":   {damage: zero(0, pageSize, branch.At)},
		"cycle":                {damage: set(branch.At+firstChild, 8, page(branch))},
		"cycle in state":       {damage: set(state[0].At+firstChild, 8, page(state[0]))},
		"leaf of other table":  {damage: set(branch.At+firstChild+5*boltfile.ElementSize, 8, page(state[1]))},
		"last leaf as root":    {damage: set(s.tree.Buckets[boltfile.TableBlocks].At, 8, page(blocks[len(blocks)-1]))},
		"state leaf as root":   {damage: set(s.tree.Buckets['j'].At, 8, page(state[1]))},
		"huge overflow":        {damage: set(leaf.At+12, 4, 1<<32-1)},
		"huge count":           {damage: set(branch.At+10, 2, 0xffff)},
		"huge key":             {damage: set(leaf.At+boltfile.PageHeaderSize+8, 4, 1<<31)},
		"huge value":           {damage: set(leaf.At+boltfile.PageHeaderSize+12, 4, 1<<32-1)},
		"huge freelist":        {damage: func(f []byte) []byte { return set(freelist+16, 8, 1<<40)(set(freelist+10, 2, 0xffff)(f)) }},
		"live page, yet free":  {damage: set(freelist+16, 8, page(blocks[3])), readings: 500},
		"halved":               {damage: func(f []byte) []byte { return f[:len(f)/2] }, readings: 14_000, entries: anything},
		"only the meta pages":  {damage: func(f []byte) []byte { return f[:2*pageSize] }, readings: anything, entries: anything},
		"emptied":              {damage: func([]byte) []byte { return nil }, readings: anything, entries: anything},
		"erased":               {damage: func(f []byte) []byte { return bytes.Repeat([]byte{0xff}, len(f)) }, readings: anything, entries: anything},
		"overwritten by noise": {damage: func(f []byte) []byte { _, _ = rand.NewChaCha8([32]byte{}).Read(f); return f }, readings: anything, entries: anything},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := s.try(t, fastDir(t), name, c.damage(bytes.Clone(s.file)))
			if len(o.events) == 0 || o.events[0].Kind != Damaged || o.lost > c.readings || o.entriesLost > c.entries {
				t.Fatalf("%+v", o)
			}
			if c.entries != anything && (!o.whole || o.counted != o.lost || o.events[0].Readings != uint64(o.lost)) {
				t.Errorf("%+v", o)
			}
			t.Logf("%d readings and %d entries lost: %s", o.lost, o.entriesLost, o.events[0].Message)
		})
	}
}

func TestDamageWhileRunning(t *testing.T) {
	t.Parallel()
	s, dir := newSample(t, 5000), fastDir(t)
	for page := range s.tree.Pages {
		var o outcome
		options := sampleOptions
		options.Report = func(e Event) { o.events = append(o.events, e) }
		r, err := Open(writeSample(t, dir, s.file), options)
		check(t, err)
		early := r.Cursors()[0].NewReader()
		early.Next()
		_, err = r.file.WriteAt(make([]byte, pageSize), page.Offset())
		check(t, err)
		r.Stage(func(b *Batch) { b.Put('z', []byte("staged"), nil) })
		check(t, r.Commit(nil))
		seen := 1
		for _, ok := early.Next(); ok; _, ok = early.Next() {
			seen++
		}
		r.Stage(func(b *Batch) {
			if _, ok := b.Get('z', []byte("staged")); !ok || early.Err() != nil {
				t.Fatalf("page %d: the batch is gone, or the reader has %v", page, early.Err())
			}
		})
		// What start-up has read is not checked again until it is needed.
		r.Stage(func(b *Batch) {
			for table := Table('h'); table <= 'j'; table++ {
				check(t, b.Each(table, func(_, _ []byte) {}))
			}
		})
		_ = r.view(func(c boltfile.Contents) { boltfile.TableLayoutsCopy.Get(c, keyLabel) })
		s.use(t, fmt.Sprint("page ", page), r, &o)
		if !o.whole || o.lost > 1000 || o.counted != o.lost || seen < 5000-o.lost {
			t.Errorf("page %d: the early reader saw %d; %+v", page, seen, o)
		}
	}
}

func TestFileCutShortWhileRunning(t *testing.T) {
	t.Parallel()
	s := newSample(t, 5000)
	for _, size := range []int64{s.tree.Pages.Offset() / 2, 0} {
		r, err := Open(writeSample(t, fastDir(t), s.file), sampleOptions)
		check(t, err)
		check(t, os.Truncate(r.path, size))
		var o outcome
		if s.use(t, "cut short", r, &o); !o.whole || o.lost == 0 || o.counted != o.lost || r.Stats().Repairs != 1 {
			t.Errorf("cut to %d bytes: %+v, %+v", size, o, r.Stats())
		}
	}
}

func TestLossWithoutCursorIsCounted(t *testing.T) {
	r := newTestRing(t, Options{MaxSize: MinSize})
	r.store(1000)
	check(t, r.flip(boltfile.TableBlocks, position(0).key()))
	if lost := r.Stats().Lost; lost == 0 || lost+drain(t, r.cursor("a")) != 1000 {
		t.Errorf("%d readings are counted as lost", lost)
	}
}

func TestCopiesStayBounded(t *testing.T) {
	t.Parallel()
	for readings, copies := range map[int]int{100: 2, 9000: 1} {
		r := newTestRing(t, Options{MaxSize: MinSize})
		for range readings / 100 {
			r.store(100)
		}
		for range 4 {
			check(t, r.flip(boltfile.TableMeta, boltfile.KeySum))
		}
		names, err := filepath.Glob(r.path + ".*")
		check(t, err)
		if len(names) != copies || fileSize(r.path+damagedSuffixes[0])+fileSize(r.path+damagedSuffixes[1]) > MinSize || drain(t, r.cursor("a")) != r.stored {
			t.Errorf("with %d readings the copies are %q", readings, names)
		}
	}
}

func TestOtherFilesAreLeftAlone(t *testing.T) {
	t.Parallel()
	r := newTestRing(t, Options{MaxSize: MinSize})
	r.store(1000)
	sound, err := os.ReadFile(r.path)
	check(t, err)
	check(t, r.update(MinSize, func(w *boltfile.Writer) error {
		return errors.Join(w.Put(boltfile.TableLayouts, keyLabel, []byte{formatVersion + 1}), w.Put(boltfile.TableLayoutsCopy, keyLabel, []byte{formatVersion + 1}))
	}))
	newer, err := os.ReadFile(r.path)
	check(t, err)
	database := func(pageSize int) []byte {
		db, err := bolt.Open(filepath.Join(fastDir(t), "other.db"), 0o600, &bolt.Options{PageSize: pageSize})
		check(t, err)
		check(t, db.Update(func(tx *bolt.Tx) error { _, err := tx.CreateBucket([]byte("users")); return err }))
		file, err := os.ReadFile(db.Path())
		check(t, errors.Join(err, db.Close()))
		return file
	}
	for name, c := range map[string]struct {
		file []byte
		want error
	}{
		"short text":             {[]byte("listen: []\n"), boltfile.ErrForeign},
		"a bbolt database":       {database(pageSize), boltfile.ErrForeign},
		"one with large pages":   {database(4 * pageSize), boltfile.ErrForeign},
		"an archive of a buffer": {append(bytes.Repeat([]byte("name"), 128), sound...), boltfile.ErrForeign},
		"newer, and damaged":     {append(make([]byte, 2*pageSize), newer[2*pageSize:]...), ErrNewerFormat},
	} {
		path := writeSample(t, fastDir(t), c.file)
		_, err := Open(path, sampleOptions)
		after, _ := os.ReadFile(path)
		if names, _ := filepath.Glob(path + "*"); !errors.Is(err, c.want) || !bytes.Equal(after, c.file) || len(names) != 1 {
			t.Errorf("%s: got %v and the files %q", name, err, names)
		}
	}
}

func TestRepairKeepsALinkAndTheLock(t *testing.T) {
	t.Parallel()
	s := newSample(t, 1000)
	target, link := writeSample(t, fastDir(t), append(make([]byte, pageSize), s.file[pageSize:]...)), filepath.Join(t.TempDir(), "link")
	check(t, os.Symlink(target, link))
	r, err := Open(link, sampleOptions)
	check(t, err)
	if _, _, err := Examine(link, nil); !errors.Is(err, ErrLocked) || !isAt(r.file, target) || !isAt(r.file, link) || r.Stats().Repairs != 1 {
		t.Errorf("got %v and %+v", err, r.Stats())
	}
	check(t, r.Close())
}

// failingFile cannot read some of its pages.
type failingFile struct {
	*bytes.Reader
	from, to int64
}

func (f failingFile) ReadAt(p []byte, at int64) (int, error) {
	if at < f.to && at+int64(len(p)) > f.from {
		return 0, syscall.EIO
	}
	return f.Reader.ReadAt(p, at)
}

func TestBadSectorsAreDamageAndABadDeviceIsNot(t *testing.T) {
	t.Parallel()
	s := newSample(t, 5000)
	for to, want := range map[int64]error{2 * pageSize: nil, int64(len(s.file)): syscall.EIO} {
		file := failingFile{bytes.NewReader(s.file), 0, to}
		v := boltfile.NewIndex(file)
		if err := v.Salvage(file.Size(), boltfile.Meta{}, nil); !errors.Is(err, want) || v.Intact[boltfile.TableBlocks] != (want == nil) {
			t.Errorf("with %d bytes unreadable: %v, and intact are %v", to, err, v.Intact)
		}
	}
}

// swapped returns the sample as a machine of the other byte order writes it.
func (s *sample) swapped(t testing.TB) []byte {
	file := bytes.Clone(s.file)
	swap := func(at int64, sizes ...int64) {
		for _, size := range sizes {
			slices.Reverse(file[at : at+size])
			at += size
		}
	}
	for _, at := range []int64{0, pageSize} {
		swap(at, 8, 2, 2, 4, 4, 4, 4, 4, 8, 8, 8, 8, 8)
		sum := fnv.New64a()
		_, _ = sum.Write(file[at+boltfile.PageHeaderSize:][:56])
		boltfile.ByteOrders[1].PutUint64(file[at+boltfile.MetaSize-8:], sum.Sum64())
	}
	swap(s.tree.Freelist.Offset(), append([]int64{8, 2, 2, 4}, slices.Repeat([]int64{8}, len(s.tree.Free))...)...)
	for _, n := range s.allNodes(t) {
		element := []int64{4, 4, 8}
		if n.Leaf {
			element = []int64{4, 4, 4, 4}
		}
		swap(n.At, append([]int64{8, 2, 2, 4}, slices.Repeat(element, n.Count)...)...)
	}
	for _, b := range s.tree.Buckets {
		swap(b.At, 8, 8)
	}
	return file
}

func TestOtherByteOrderIsConverted(t *testing.T) {
	t.Parallel()
	s := newSample(t, 5000)
	o := s.try(t, fastDir(t), "swapped", s.swapped(t))
	if !o.whole || o.lost+o.entriesLost != 0 || len(o.events) != 1 || o.events[0].Kind != Rebuilt || !strings.Contains(o.events[0].Message, "byte order") {
		t.Errorf("%+v", o)
	}
}

// FuzzSalvage overwrites parts of a file, and may cut it short.
func FuzzSalvage(f *testing.F) {
	s, dir := newSample(f, 2000), fastDir(f)
	f.Add(uint32(pageSize+40), []byte{1}, uint32(s.tree.Root.Offset()), []byte{2}, uint16(0))
	f.Add(uint32(s.tree.Freelist.Offset()), make([]byte, 20), uint32(3*pageSize), []byte("text"), uint16(0))
	f.Add(uint32(0), make([]byte, 3*pageSize), uint32(0), []byte{}, uint16(5000))
	f.Fuzz(func(t *testing.T, at1 uint32, patch1 []byte, at2 uint32, patch2 []byte, cut uint16) {
		file := bytes.Clone(s.file)
		copy(file[int64(at1)%s.tree.Pages.Offset():], patch1)
		copy(file[int64(at2)%s.tree.Pages.Offset():], patch2)
		s.try(t, dir, "patched", file[:len(file)-int(cut)])
	})
}

// FuzzBlock reads any payload as a block, and writes back what it has read.
func FuzzBlock(f *testing.F) {
	layouts := newLayoutTable(MiB)
	var w blockWriter
	w.start(7, 0, &skipCounts{3: 5})
	for n := range 120 {
		r := sampleReading(n)
		e := &layoutEntry{layout: r.Layout, number: layoutNumber(1 + slices.Index(sampleLayouts, r.Layout))}
		layouts.insert(e)
		r.Time.Clock.Boot = uint32(n / 40)
		w.add(group{e.number, Route{Skip: Audience(n / 30), Housekeeping: n%7 == 0}, r.Time}, r.Meter, r.Value)
	}
	f.Add(w.data)
	f.Add(binary.BigEndian.AppendUint64(nil, 0xffff0087))
	f.Fuzz(func(t *testing.T, payload []byte) {
		var in, out blockReader
		in.start(0, payload, layouts)
		for r, ok := in.read(); ok; r, ok = in.read() {
			var w blockWriter
			w.start(in.run, 0, &in.skipped)
			w.add(in.group, r.Meter, r.Value)
			out.start(0, w.data, layouts)
			if again, _ := out.read(); again.Meter != r.Meter || again.Time != r.Time || again.Layout != r.Layout ||
				!bytes.Equal(again.Value, r.Value) || out.group.route != in.group.route {
				t.Fatalf("%+v came back as %+v", r, again)
			}
		}
	})
}
