# shellcheck shell=bash source=test/packaging/common.sh
# The Debian package's life under a real systemd, which boots a throw-away overlay of
# this machine's root with none of its services.
. test/packaging/common.sh

newer=$(dpkg-deb -f "$DIST"/concentrator_*_amd64.deb Version).1
packaging/build --only debian --version "$newer" --out "$WORK/newer" amd64 >/dev/null

mkdir "$WORK/layers"
mount -t tmpfs tmpfs "$WORK/layers"
root=$WORK/layers/root
mkdir "$WORK"/layers/{upper,work,root}
mount -t overlay overlay -o "lowerdir=/,upperdir=$WORK/layers/upper,workdir=$WORK/layers/work" "$root"
for folder in dev run tmp; do
  mount -t tmpfs tmpfs "$root/$folder"
done
chmod 755 "$root"/{dev,run}
cp -a /dev/{null,zero,full,random,urandom,tty} "$root/dev/"
mkdir "$root/dev/pts"
mount -t devpts -o newinstance,ptmxmode=666 devpts "$root/dev/pts"
ln -s pts/ptmx "$root/dev/ptmx"
mount -t sysfs -o ro sysfs "$root/sys"
cp "$DIST"/concentrator_*_amd64.deb "$root/tmp/old.deb"
cp "$WORK"/newer/*.deb "$root/tmp/new.deb"

rm -rf "$root"/etc/systemd/system/* "$root"/lib/systemd/system/*.wants "$root"/lib/systemd/system-generators \
  "$root/usr/sbin/policy-rc.d" "$root"/var/lib/apt/lists/*_* \
  "$root/etc/fstab" "$root/var/lib/man-db/auto-update"
mkdir "$root/etc/systemd/system/sysinit.target.wants"
ln -s /lib/systemd/system/systemd-journald.service "$root/etc/systemd/system/sysinit.target.wants/"
ln -s /dev/null "$root/etc/systemd/system/systemd-journald-audit.socket"
ln -s /dev/null "$root/etc/systemd/system/systemd-remount-fs.service"
ln -s /dev/null "$root/etc/systemd/system/tmp.mount"

cat >"$WORK/boot" <<'END'
cd "$1"
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
pivot_root . mnt
umount -l /mnt
exec setpriv --bounding-set -sys_module,-sys_rawio,-sys_time env -i container=test /lib/systemd/systemd --unit=multi-user.target
END
(
  echo "$BASHPID" >"$CGROUP/cgroup.procs"
  exec unshare --cgroup --ipc --uts --mount --pid --kill-child sh -e "$WORK/boot" "$root"
) &
eventually test -d "$root/run/systemd/system"
init=$(tr -d ' ' <"/proc/$!/task/$!/children")

inside() { nsenter --target "$init" --all env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin "$@"; }
property() { inside systemctl show --value --property "$1" concentrator; }
status() { inside concentrator status --json | jq -c "$1"; }
install_package() { inside apt-get install -y --reinstall "$1" >"$WORK/dpkg.log" 2>&1 || fail "$(cat "$WORK/dpkg.log")"; }
restarted() { [[ $(property MainPID) != "$1" && $(property SubState) == running ]]; }
trap '(($? == 0)) || inside journalctl --no-pager -n 30' EXIT
eventually prints running inside systemctl is-system-running
config=$root/etc/concentrator/config.yaml
state=$root/var/lib/concentrator

install_package /tmp/old.deb
same state "$(property SubState) $(property UnitFileState)" 'running enabled'
same user "$(inside stat -c %U "/proc/$(property MainPID)")" concentrator
same 'systemd-analyze verify' "$(inside systemd-analyze verify /lib/systemd/system/concentrator.service 2>&1 || echo failed)" ''
inside concentrator simulate --meters 2 --count 10 --interval 10ms >/dev/null
eventually prints 20 status .accepted
same buffer "$(inside stat -c '%U %a' /var/lib/concentrator/buffer.db)" 'concentrator 600'
passed 'installs, starts as its own user, and stores readings'

echo 'node: {name: edited}' >>"$config"
cp "$config" "$WORK/edited"
pid=$(property MainPID)
install_package /tmp/new.deb
restarted "$pid"
[[ $(inside "/proc/$(property MainPID)/exe" version) == "concentrator $newer "* ]] || fail 'the old version still runs'
cmp "$config" "$WORK/edited"
pid=$(property MainPID)
echo 'upstreams: [{url: "file:///var/lib/concentrator/readings.jsonl"}]' >>"$config"
inside systemctl reload concentrator
eventually prints 20 count_lines "$state/readings.jsonl"
passed 'an upgrade restarts it and keeps config and readings; a reload sends them on'

cp "$config" "$WORK/good"
echo 'nonsense: 1' >>"$config"
refuses 'failed' inside systemctl reload concentrator
eventually inside journalctl -u concentrator --grep 'not reloaded.*nonsense'
same 'the process' "$(property MainPID) $(property SubState)" "$pid running"
cp "$WORK/good" "$config"
passed 'a bad reload fails, says why and changes nothing'

inside concentrator keygen psk --dir /tmp gateway-1 >/dev/null
inside install -o concentrator -m 600 /tmp/gateway-1.psk /etc/concentrator/
start_parent "$root/tmp/children.psk"
guide_config docs/guides/raspberry-pi.md | cat "$WORK/edited" - >"$config"
inside concentrator reload >/dev/null
eventually prints '"up"' status '.upstreams[] | select(.name == "parent") | .state'
inside concentrator simulate --interval 10ms >/dev/null
eventually test -s "$WORK/parent.jsonl"
inside concentrator meters >/dev/null
inside busybox wget -qO /tmp/page http://127.0.0.1:9739/
passed "the guide's config reaches a parent and serves the page"

# A terminal of group dialout, which is how a serial port looks. script holds its other end.
inside script -qc 'tty >/run/line; exec sleep infinity' /dev/null </dev/null >/dev/null &
eventually test -s "$root/run/line"
line=$(cat "$root/run/line")
inside chown root:dialout "$line"
inside chmod 660 "$line"
ip address add fe80::1/64 dev lo
cat >"$config" <<END
listen: [{url: "udp://[fe80::1%lo]:4739"}, {url: "serial://$line"}]
buffer: {path: /var/lib/concentrator/buffer.db}
elements: [{name: n, id: 200, type: unsigned32}]
sensors:
  - {element: n, file: /sys/class/net/lo/mtu}
  - {element: n, command: [sh, -c, 'busybox adjtimex >/dev/null && echo 1']}
  - {element: n, command: [sh, -c, 'ip link show lo >/dev/null && echo 2']}
  - {element: n, command: [sh, -c, 'touch /var/tmp/x && ! touch /srv/open/x 2>/dev/null && echo 3']}
  - {element: n, command: [sh, -c, 'ping -c 1 127.0.0.1 >/dev/null && echo 4']}
  - {system: memory}
upstreams: [{url: "file:///var/lib/concentrator/readings.jsonl"}]
END
values() { jq -sc '[.[].values | .n // (select(.systemMemoryTotal) | "memory")] | unique' "$state/readings.jsonl"; }
inside install -d -m 1777 /srv/open
inside systemctl restart concentrator
eventually prints '[1,2,3,65536,"memory"]' values
has_open() { inside find "/proc/$(property MainPID)/fd" -lname "$1" | grep .; }
eventually has_open "$line"
passed 'the hardening allows a serial line, /sys, /proc, commands, netlink and adjtimex'

mkdir "$root/etc/systemd/system/concentrator.service.d"
printf '%s\n' '[Service]' CapabilityBoundingSet=CAP_NET_RAW AmbientCapabilities=CAP_NET_RAW ReadWritePaths=/srv/open \
  WatchdogSec=6s RestartSec=0 >"$root/etc/systemd/system/concentrator.service.d/override.conf"
inside systemctl daemon-reload
inside systemctl restart concentrator
eventually prints '[1,2,3,4,65536,"memory"]' values
eventually test -e "$root/srv/open/x"
passed "ping and another folder work with the guide's overrides"

# The backlog is on a drive that is missing at the next start. At boot, systemd makes
# mounts reach its services; in a container it does not.
inside systemctl stop concentrator
inside mount --make-rshared /
inside mkdir -p /srv/usb /srv/drive
inside mount -t tmpfs tmpfs /srv/drive
inside install -d -o concentrator /srv/drive/concentrator
inside mount --bind /srv/drive /srv/usb
printf '%s\n' '[Service]' ReadWritePaths=-/srv/usb/concentrator >"$root/etc/systemd/system/concentrator.service.d/drive.conf"
cat >"$config" <<END
listen: [{url: "udp://[::]:4739"}]
buffer: {path: /srv/usb/concentrator/buffer.db}
admin: {socket: /var/lib/concentrator/admin.sock}
upstreams: [{url: "udp://127.0.0.1:9", delivery: acknowledged}]
END
inside systemctl daemon-reload
inside systemctl start concentrator
inside concentrator simulate --meters 2 --count 10 --interval 10ms >/dev/null
eventually prints 20 status '.upstreams[0].backlog'
inside systemctl stop concentrator
inside umount /srv/usb
inside systemctl start concentrator
inside concentrator simulate --meters 1 --count 10 --interval 10ms >/dev/null
eventually prints true status 'any(.problems[]; contains("read-only file system"))'
inside mount --bind /srv/drive /srv/usb
eventually prints 30 status '.upstreams[0].backlog'
passed 'a drive that is mounted late gets the readings that waited in memory'

pid=$(property MainPID)
fed_since() { (($(property WatchdogTimestampMonotonic) > $1)); }
eventually fed_since "$(property WatchdogTimestampMonotonic)"
same 'the process' "$(property MainPID)" "$pid"
inside sh -c "kill -STOP $pid"
eventually restarted "$pid"
eventually inside journalctl -u concentrator --grep 'Watchdog timeout'
passed 'the watchdog is fed, and replaces a node that hangs'

inside systemctl disable --quiet --now concentrator
install_package /tmp/new.deb
same state "$(property SubState) $(property UnitFileState)" 'dead disabled'
inside systemctl enable --quiet --now concentrator
passed 'an upgrade leaves a disabled service alone'

inside apt-get remove -y concentrator >"$WORK/dpkg.log" 2>&1
same state "$(property SubState)" dead
[[ -s $config && -s $state/buffer.db ]] || fail 'remove took the config or the buffer'
inside apt-get purge -y concentrator >"$WORK/dpkg.log" 2>&1
same 'what purge left' "$(find "$WORK/layers/upper" -name '*concentrator*' ! -name concentrator.service.d ! -path '*/cache/*')" ''
passed 'remove keeps config and buffer; purge leaves nothing'
