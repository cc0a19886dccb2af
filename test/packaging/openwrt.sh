# shellcheck shell=bash
# The layout of the OpenWrt packages, and their scripts under BusyBox, in a root that
# has nothing else but a stand-in for procd.
. test/packaging/common.sh
. test/packaging/layout.sh

for ipk in "$DIST"/*.ipk; do
  check_layout "$ipk"
done
passed 'layout and size of each .ipk and .apk'

ipk=$(echo "$DIST"/concentrator_*_x86_64.ipk)
root=$WORK/root
config=$root/etc/concentrator/config.yaml
mkdir -p "$root"/{bin,control,dev,etc/rc.d,mnt/usb,proc,tmp}
cp "$(command -v busybox)" "$root/bin/"
chroot "$root" /bin/busybox --install -s /bin
cp test/packaging/rc.common "$root/etc/"
ln -s tmp "$root/var"
touch "$root/dev/null"
mount --bind /dev/null "$root/dev/null"
mount -t proc proc "$root/proc"
mount -t tmpfs tmpfs "$root/tmp"
part "$ipk" control | tar -xz -C "$root/control"
tar --warning=no-unknown-keyword -xzf "${ipk%.ipk}.apk" -C "$root/control" .post-install .post-upgrade .pre-deinstall

inside() { chroot "$root" /bin/env -i PATH=/usr/bin:/bin "$@"; }
service() { inside /etc/init.d/concentrator "$@"; }
status() { inside concentrator status --json | jq -c "$1"; }
pid() { cat "$root/tmp/run/procd/pid"; }
replaced() { [[ $(pid) != "$1" ]] && status .; }
links() { find "$root/etc/rc.d" -type l -printf '%f\n' | sort | xargs; }
# As the package managers do, this leaves a config that is there.
unpack() { part "$ipk" data | tar -xz --skip-old-files -C "$root"; }
trap '(($? == 0)) || tail -n 20 "$root/tmp/log"' EXIT

silently() {
  "$@" &>"$WORK/said"
  same "what $* printed" "$(cat "$WORK/said")" ''
}
replay() { inside concentrator simulate --hex "/$1.hex" >/dev/null; }
"$DIST/concentrator-lite-linux-amd64" simulate --meters 1 --count 10 --dry-run >"$root/all.hex" 2>/dev/null
tail -n 1 "$root/all.hex" >"$root/data.hex"

unpack
silently inside /control/postinst configure
same links "$(links)" 'K10concentrator S95concentrator'
eventually status .
replay all
eventually prints 10 status .accepted
(($(cat "$root/tmp/run/procd/param.term_timeout") > 5)) || fail 'procd would kill a node that is stopping'
passed 'installs, starts and stores readings'

pid=$(pid)
silently inside /control/.post-upgrade
eventually replaced "$pid"
pid=$(pid)
silently inside PKG_UPGRADE=1 /control/prerm upgrade
[[ ! -d /proc/$pid ]] || fail 'stop did not wait'
silently inside PKG_UPGRADE=1 /control/postinst configure
eventually replaced "$pid"
same exits "$(grep '^exit' "$root/tmp/log" | xargs)" 'exit 0 exit 0'
pid=$(pid)
cp "$config" "$WORK/shipped"
echo 'nonsense: 1' >>"$config"
refuses nonsense service reload
cp "$WORK/shipped" "$config"
echo 'upstreams: [{url: "file:///tmp/readings.jsonl"}]' >>"$config"
service reload >/dev/null
eventually prints 10 count_lines "$root/tmp/readings.jsonl"
same 'the process' "$(pid)" "$pid"
passed 'upgrades keep the readings; a reload refuses a bad file and takes a good one'

kill -KILL "$pid"
eventually replaced "$pid"
passed respawns

# Each replay comes from a new port.
echo 'meters: [{address: 127.0.0.1, identify_by: address}]' >>"$config"
service restart
eventually status .
replay all
eventually prints 20 count_lines "$root/tmp/readings.jsonl"
inside concentrator keygen psk --dir /etc/concentrator router-1 >/dev/null
service stop
xargs -a "$root/lib/upgrade/keep.d/concentrator" -I{} tar -cf "$WORK/kept.tar" -C "$root" .{}
rm -rf "${root:?}"/{etc/{concentrator,init.d,rc.d/*},usr,lib,tmp/*}
tar -xf "$WORK/kept.tar" -C "$root"
unpack
silently inside /control/.post-install
test -s "$root/etc/concentrator/router-1.psk"
eventually status .
replay data
eventually prints 1 count_lines "$root/tmp/readings.jsonl"
passed "config, keys and the meters' templates outlast a sysupgrade"

service stop
sed -i 's|/tmp/concentrator/|/mnt/usb/concentrator/|' "$config"
inside mv /tmp/concentrator /mnt/usb/
service start
eventually status .
replay all
eventually prints 11 count_lines "$root/tmp/readings.jsonl"
test ! -e "$root/tmp/concentrator"
passed 'the buffer moves as the guide says'

# The backlog goes to a drive, which is missing at the next start.
service stop
sed -i 's|/tmp/readings.jsonl|/tmp/later/readings.jsonl|' "$config"
touch "$root/tmp/later" # No file can be made in this, so the readings wait.
mkdir "$root/etc/config" "$WORK/drive"
printf '%s\n' "config 'mount'" "  option target '/mnt/usb'" >"$root/etc/config/fstab"
mount -t tmpfs tmpfs "$WORK/drive"
mv "$root/mnt/usb/concentrator" "$WORK/drive/"
mount --bind "$WORK/drive" "$root/mnt/usb"
service start
eventually status .
replay data
eventually prints 1 status '.upstreams[0].backlog'
service stop
umount "$root/mnt/usb"
service start
unmounted='any(.problems[]; contains("/mnt/usb is not mounted"))'
eventually prints true status "$unmounted"
replay data
eventually prints 1 status '.upstreams[0].backlog'
mount --bind "$WORK/drive" "$root/mnt/usb"
eventually prints 2 status '.upstreams[0].backlog'
same 'the drive is missed' "$(status "$unmounted")" false
passed 'a drive that is mounted late is missed, and then gets the readings'

start_parent "$root/etc/concentrator/children.psk"
sed -i '/^upstreams:/d' "$config"
guide_config docs/guides/openwrt.md >>"$config"
service reload >/dev/null
eventually prints '"up"' status '.upstreams[] | select(.name == "parent") | .state'
inside concentrator simulate --interval 10ms >/dev/null
eventually grep nodeBacklog "$WORK/parent.jsonl"
passed "the guide's config reaches a parent"

pid=$(pid)
silently inside /control/.pre-deinstall
[[ ! -d /proc/$pid ]] || fail 'it still runs'
silently inside PKG_UPGRADE=1 /control/postinst configure
same links "$(links)" ''
test ! -e "$root/tmp/run/procd/wanted"
silently inside /control/prerm remove
passed 'removal stops and disables it; an upgrade leaves a disabled service alone'
