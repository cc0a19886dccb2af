# A gateway's configuration, with the usual settings and their defaults.
# Only buffer.path and one listener or sensor are required; docs/reference/configuration.md
# lists every key. Check a file with: concentrator check --config FILE
# Relative paths are relative to this file.

node:
  name: gateway-1                 # Hashed into meter IDs: choose it once.

listen:
  - url: udp://[::]:4739          # udp, dtls, tcp, tls, sctp or serial
    # allow: [fd00:1::/64]        # Default: loopback, link-local and private ranges.
  # Child concentrators. 'concentrator keygen psk CHILD' makes the key files.
  # - url: dtls://[::]:4740
  #   psk_file: children.psk
  # - url: serial:///dev/ttyUSB0
  #   baud: 9600

buffer:
  path: buffer.db
  max_size: 64MiB                 # A hard limit: about 3.5 million 12-byte readings.
  commit_interval: 10s            # The most that a power cut loses; less wears the flash more.
  overflow: oldest                # What a full buffer gives up: oldest or newest.

# Each upstream has its own backlog, so one that is down holds up no other.
upstreams:
  - name: archive
    url: file://readings.jsonl    # JSON lines; 'stdout' works too.

  # Another concentrator: each reading arrives exactly once.
  # - name: parent
  #   url: dtls://parent.example:4740
  #   psk_file: gateway-1.psk
  #   delivery: acknowledged      # 'plain' for any other RFC 8272 collector.
  #   packet_size: 102            # The largest UDP payload, DTLS included.
  #   max_delay: 30s              # How long a reading waits for a full packet.
  #   rate: 4KiB/s                # Or unlimited.

  # An IPFIX collector.
  # - name: collector
  #   url: tcp://collector.example:4739
  #   format: ipfix

# What fields mean. Known firmware, such as a TelosB's, needs no entry.
elements:
  - {name: temperature, pen: 32473, id: 100, type: signed16, scale: 0.01, unit: Cel}
  - {name: humidity, pen: 32473, id: 101, type: unsigned16, scale: 0.01, unit: "%"}
  - {name: cpu_temperature, pen: 32473, id: 110, type: signed16, scale: 0.01, unit: Cel}

# Meters need no entry either. The most specific one applies, and inherits from wider ones.
meters:
  - {address: "fd00:1::7", name: boiler, id: 7}
  - address: fd00:2::/64
    identify_by: address          # Their port changes.
    templates:                    # They send their template only once.
      - {id: 128, fields: [temperature, humidity]}

# The node's own measurements. Remove the first if the machine has no such file.
sensors:
  - {element: cpu_temperature, file: /sys/class/thermal/thermal_zone0/temp, scale: 0.001, every: 60s}
  - {system: health, every: 15m}  # Backlog and drops, for the top of the mesh to see.

rules:
  - name: plausible
    range: {temperature: [-40, 125]}
  - name: overheating
    match: {meters: [boiler], field: temperature, above: 90}
    urgent: true                  # Commit and send at once.

# Send statistics in place of the readings that have these fields.
# aggregate:
#   - {fields: [temperature, humidity], window: 5m, functions: [min, max, mean], by: meter}

# location:
#   latitude: 48.690855
#   longitude: 6.172851

# admin:
#   http: 127.0.0.1:9739          # The status page, /metrics and /healthz.
