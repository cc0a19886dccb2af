# After a change: service concentrator reload
# Relative paths start in this folder. Sysupgrade keeps all that is in it.

# node:
#   name: router-1

listen:
  # Takes loopback, link-local and private senders, unless "allow" lists others.
  - url: udp://[::]:4739

buffer:
  # In RAM, because the buffer cannot be on JFFS2, which many routers have.
  # A reboot loses the readings that wait. UBIFS or a USB drive keeps them.
  path: /tmp/concentrator/buffer.db
  # Keeps the node's identity and the meters' templates on flash.
  state_file: /etc/concentrator/state

log:
  format: text

# Until there is an upstream, readings wait in the buffer.
# upstreams:
#   - name: parent
#     url: dtls://192.168.1.10:4740
#     delivery: acknowledged
#     psk_file: router-1.psk
