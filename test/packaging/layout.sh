# shellcheck shell=bash
# What each OpenWrt package must hold.
layout='-rw-r--r-- etc/concentrator/config.yaml
-rwxr-xr-x etc/init.d/concentrator
-rw-r--r-- lib/upgrade/keep.d/concentrator
-rwxr-xr-x usr/bin/concentrator
-rw-r--r-- usr/share/concentrator/NOTICES.gz'
list() { tar --warning=no-unknown-keyword -tvz | awk '/^-/ { sub(/^\.\//, "", $NF); if ($NF !~ /^\./) print $1, $NF }' | LC_ALL=C sort -k 2; }
part() { tar -xzOf "$1" "./$2.tar.gz"; }

# check_layout IPK also checks the .apk and the binary beside it.
check_layout() {
  local ipk=$1 version arch target apk declared
  IFS=_ read -r _ version arch <<<"$(basename "$ipk" .ipk)"
  case $arch in
  x86_64) target=amd64 ;;
  aarch64_*) target=arm64 ;;
  arm_arm1176*) target=armv6 ;;
  arm_*vfp* | arm_*neon*) target=armv7 ;;
  arm_*) target=armv5 ;;
  mips_*) target=mips ;;
  mipsel_*) target=mipsle ;;
  mips64_*) target=mips64 ;;
  i386_*) target=386 ;;
  riscv64_*) target=riscv64 ;;
  *) fail "which binary is for $arch?" ;;
  esac
  same "$ipk" "$(tar -tzf "$ipk" | xargs)" './debian-binary ./control.tar.gz ./data.tar.gz'
  same "$ipk" "$(part "$ipk" data | list)" "$layout"
  same "$ipk" "$(part "$ipk" control | tar -xzO ./control | grep -E '^(Architecture|Package|Version):' | sort | xargs)" \
    "Architecture: $arch Package: concentrator Version: $version"
  same "$ipk" "$(part "$ipk" control | tar -xzO ./conffiles)" /etc/concentrator/config.yaml
  part "$ipk" data | tar -xzO ./usr/bin/concentrator | cmp - "${ipk%/*}/concentrator-lite-linux-$target"
  # opkg compares this, as bytes, with the free space.
  declared=$(part "$ipk" control | tar -xzO ./control | sed -n 's/^Installed-Size: //p')
  declared=$((declared - $(part "$ipk" data | tar -xzO | wc -c)))
  ((declared > 128 * 1024 && declared < 512 * 1024)) || fail "Installed-Size of $ipk exceeds its files by $declared bytes"
  apk=${ipk%.ipk}.apk
  same "$apk" "$(list <"$apk")" "$layout"
  same "$apk" "$(tar --warning=no-unknown-keyword -xzOf "$apk" .PKGINFO | grep -E '^(pkgname|pkgver|arch) ' | xargs)" \
    "pkgname = concentrator pkgver = $version arch = $arch"
}
