# After a change: sudo systemctl reload concentrator
# Relative paths start in this folder. The user "concentrator" must be able to read key files.

# node:
#   name: gateway-1

listen:
  # Takes loopback, link-local and private senders, unless "allow" lists others.
  - url: udp://[::]:4739

buffer:
  path: /var/lib/concentrator/buffer.db
  max_size: 64MiB

# Until there is an upstream, readings wait in the buffer.
# upstreams:
#   - name: parent
#     url: dtls://192.168.1.10:4740
#     delivery: acknowledged
#     psk_file: gateway-1.psk

# The status page, /metrics and /healthz.
# admin:
#   http: 127.0.0.1:9739
