# packaging/build sets the variables.
name: concentrator
arch: ${ARCH}
version: ${VERSION}
version_schema: none
maintainer: ${MAINTAINER}
section: net
priority: optional
description: |-
  store-and-forward gateway for TinyIPFIX sensor meshes
  Collects TinyIPFIX (RFC 8272) readings from meters, keeps them in a buffer on
  disk, and forwards them to another concentrator, an IPFIX collector, MQTT,
  NATS or a file.
depends: [adduser]
deb:
  compression: xz
scripts:
  postinstall: packaging/debian/postinst
  preremove: packaging/debian/prerm
  postremove: packaging/debian/postrm
umask: 0o022
contents:
  - {src: "${BINARY}", dst: /usr/bin/concentrator, expand: true}
  - {src: packaging/debian/config.yaml, dst: /etc/concentrator/config.yaml, type: config, file_info: {mode: 0o644}}
  - {src: packaging/debian/concentrator.service, dst: /lib/systemd/system/concentrator.service, file_info: {mode: 0o644}}
  - {src: "${STAGE}/concentrator.1.gz", dst: /usr/share/man/man1/concentrator.1.gz, expand: true}
  - {src: "${STAGE}/completion.bash", dst: /usr/share/bash-completion/completions/concentrator, expand: true}
  - {src: "${STAGE}/completion.zsh", dst: /usr/share/zsh/vendor-completions/_concentrator, expand: true}
  - {src: "${STAGE}/completion.fish", dst: /usr/share/fish/vendor_completions.d/concentrator.fish, expand: true}
  - {src: "${STAGE}/changelog.gz", dst: /usr/share/doc/concentrator/changelog.gz, expand: true}
  - {src: "${STAGE}/NOTICES.gz", dst: /usr/share/doc/concentrator/NOTICES.gz, expand: true}
  - {src: packaging/debian/copyright, dst: /usr/share/doc/concentrator/copyright, file_info: {mode: 0o644}}
  - {src: packaging/debian/lintian-overrides, dst: /usr/share/lintian/overrides/concentrator, file_info: {mode: 0o644}}
