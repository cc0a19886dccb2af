# packaging/build sets the variables.
name: concentrator
arch: ${ARCH}
version: ${VERSION}
version_schema: none
maintainer: ${MAINTAINER}
section: net
description: Store-and-forward gateway for TinyIPFIX sensor meshes, without HTTP, MQTT and NATS
scripts:
  postinstall: packaging/openwrt/postinst
  preremove: packaging/openwrt/prerm
apk:
  scripts:
    postupgrade: packaging/openwrt/postupgrade
umask: 0o022
contents:
  - {src: "${BINARY}", dst: /usr/bin/concentrator, expand: true}
  - {src: packaging/openwrt/config.yaml, dst: /etc/concentrator/config.yaml, type: config, file_info: {mode: 0o644}}
  - {src: packaging/openwrt/concentrator.init, dst: /etc/init.d/concentrator, file_info: {mode: 0o755}}
  - {src: packaging/openwrt/keep, dst: /lib/upgrade/keep.d/concentrator, file_info: {mode: 0o644}}
  - {src: "${STAGE}/NOTICES.gz", dst: /usr/share/concentrator/NOTICES.gz, expand: true}
