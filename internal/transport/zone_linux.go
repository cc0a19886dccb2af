package transport

import (
	"net"
	"strconv"
	"sync"
)

// maxZones bounds the cache on a machine whose interfaces come and go.
const maxZones = 256

// zoneCache maps interface numbers to names, which outlast a reboot, and back.
type zoneCache struct {
	mu      sync.Mutex
	names   map[uint32]string
	indexes map[string]uint32
}

func (z *zoneCache) name(index uint32) string {
	z.mu.Lock()
	defer z.mu.Unlock()
	if name, ok := z.names[index]; ok {
		return name
	}
	if z.names == nil || len(z.names) >= maxZones {
		z.names, z.indexes = map[uint32]string{}, map[string]uint32{}
	}
	name := strconv.Itoa(int(index))
	if ifi, err := net.InterfaceByIndex(int(index)); err == nil {
		name = ifi.Name
	}
	z.names[index], z.indexes[name] = name, index
	return name
}

// index returns the number of an interface that name has returned, or 0.
func (z *zoneCache) index(name string) uint32 {
	z.mu.Lock()
	defer z.mu.Unlock()
	return z.indexes[name]
}
