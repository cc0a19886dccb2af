# An example config for a gateway. Check it with: concentrator check --config FILE
# Only buffer.path and one listener or sensor are required. Relative paths start in
# this file's folder. docs/reference/configuration.md lists every key and its default.

node:
  name: gateway-1                 # Meter IDs are derived from this name, so choose it once.

# Where readings come from.
listen:
  - url: udp://[::]:4739          # The scheme can be udp, dtls, tcp, tls, sctp or serial.
    # allow: [fd00:1::/64]        # By default, loopback, link-local and private addresses may send.
  # For child nodes. 'concentrator keygen psk CHILD' makes the key files.
  # - url: dtls://[::]:4740
  #   psk_file: children.psk
  # - url: serial:///dev/ttyUSB0
  #   baud: 9600

# Where they wait until they are delivered.
buffer:
  path: buffer.db
  max_size: 64MiB                 # The file never grows beyond this size.
  commit_interval: 10s            # A power cut loses at most this much. A shorter time wears the flash more.
  overflow: oldest                # Whether a full buffer evicts its oldest or its newest readings.

# Where they go. Each upstream has its own backlog, so one that is down does not delay the others.
upstreams:
  - name: archive
    url: file://readings.jsonl    # One line of JSON for each reading. 'stdout' works too.

  # Another concentrator, which receives each reading exactly once.
  # - name: parent
  #   url: dtls://parent.example:4740
  #   psk_file: gateway-1.psk
  #   delivery: acknowledged      # Use 'plain' for any other RFC 8272 collector.
  #   packet_size: 102            # The largest UDP payload, including the DTLS overhead.
  #   max_delay: 30s              # How long a reading waits for its packet to fill.
  #   rate: 4KiB/s                # The most to send each second, or 'unlimited'.

  # An IPFIX collector.
  # - name: collector
  #   url: tcp://collector.example:4739
  #   format: ipfix

# The names, types and units of fields. Known firmware, such as a TelosB's, needs no entry.
elements:
  - {name: temperature, pen: 32473, id: 100, type: signed16, scale: 0.01, unit: Cel}
  - {name: humidity, pen: 32473, id: 101, type: unsigned16, scale: 0.01, unit: "%"}
  - {name: cpu_temperature, pen: 32473, id: 110, type: signed16, scale: 0.01, unit: Cel}

# Names and settings for particular meters. A meter also works without an entry.
# The most specific entry applies, and inherits what it does not set from wider ones.
meters:
  - {address: "fd00:1::7", name: boiler, id: 7}
  - address: fd00:2::/64
    identify_by: address          # These meters change their source port.
    templates:                    # They send their template only once, so it may be missed.
      - {id: 128, fields: [temperature, humidity]}

# The node's own measurements. Remove the first one if the machine has no such file.
sensors:
  - {element: cpu_temperature, file: /sys/class/thermal/thermal_zone0/temp, scale: 0.001, every: 60s}
  - {system: health, every: 15m}  # Reports this node's backlog and losses to its upstreams.

rules:
  - name: plausible
    range: {temperature: [-40, 125]}  # Drop readings that are outside this range.
  - name: overheating
    match: {meters: [boiler], field: temperature, above: 90}
    urgent: true                  # Commit and send the reading at once.

# Send statistics instead of the readings that have these fields.
# aggregate:
#   - {fields: [temperature, humidity], window: 5m, functions: [min, max, mean], by: meter}

# location:
#   latitude: 48.690855
#   longitude: 6.172851

# admin:
#   http: 127.0.0.1:9739          # Serves the status page, /metrics and /healthz.
