# shellcheck shell=bash
# Each foreign binary moves a capture from a meter to a child, over DTLS to a parent,
# and into a file.
. test/packaging/common.sh
. test/packaging/layout.sh

capture=$PWD/../shared/captures/contiki-sky
[[ -d $capture ]] || fail 'this needs ../shared/captures/contiki-sky'
jq -c '[.fields[] | ["\(.pen)/\(.id)", .value]]' "$capture/expected.jsonl" >"$WORK/expected"
total=$(count_lines "$WORK/expected")
# With names, the values come out as numbers, which shows a wrong byte order.
elements=$(head -n 1 "$capture/expected.jsonl" | jq -c '[.fields[] | {name: "e\(.pen)_\(.id)", pen, id, type: "unsigned\(8 * .length)"}]')

progress() { "${node[@]}" status --config child.yaml --json | jq -c '[.accepted, .upstreams[0].delivered, .upstreams[0].backlog]'; }

# move TARGET EMULATOR PROCESSOR
move() {
  local binary parent child
  for binary in "$DIST"/concentrator-*linux-"$1"; do
    node=("qemu-$2-static" -cpu "$3" "$binary")
    cd "$(mktemp -d -p "$WORK")"
    "${node[@]}" keygen psk child >/dev/null
    cat >parent.yaml <<END
listen: [{url: "dtls://127.0.0.1:4740", psk_file: children.psk}]
buffer: {path: parent.db, commit_interval: 100ms, trust_ram: true}
elements: $elements
upstreams: [{url: "file://readings.jsonl"}]
END
    cat >child.yaml <<END
listen: [{url: "udp://127.0.0.1:4739"}]
buffer: {path: child.db, commit_interval: 100ms}
upstreams: [{url: "dtls://127.0.0.1:4740", psk_file: child.psk, delivery: acknowledged, max_delay: 100ms, rate: unlimited}]
END
    "${node[@]}" run --config parent.yaml 2>parent.log &
    parent=$!
    eventually grep -w ready parent.log
    "${node[@]}" run --config child.yaml 2>child.log &
    child=$!
    eventually grep -w ready child.log
    "${node[@]}" simulate --hex "$capture/messages.hex" --rate 250 >/dev/null
    eventually prints "[$total,$total,0]" progress
    eventually prints "$total" count_lines readings.jsonl
    kill "$child" "$parent"
    wait "$child"
    wait "$parent"
    jq -c '[.values | to_entries[] | [(.key | ltrimstr("e") | sub("_"; "/")), .value]]' readings.jsonl | diff "$WORK/expected" -
    passed "${binary##*/} on $3: $total readings"
  done
}

# These are built only when named.
packaging/build --only openwrt --out "$WORK/named" mips64_octeonplus i386_pentium4 riscv64_riscv64 >/dev/null
for ipk in "$WORK"/named/*_{mips64_octeonplus,i386_pentium4,riscv64_riscv64}.ipk; do
  check_layout "$ipk"
done

trap '(($? == 0)) || tail -n 20 ./*.log' EXIT
move armv6 arm arm1176
move armv7 arm cortex-a7
move arm64 aarch64 cortex-a53
# These have no floating-point unit.
move mips mips 24Kc
move mipsle mipsel 24Kc
move mips mips 4KEc
[[ ! -e $DIST/concentrator-linux-armv5 ]] || move armv5 arm arm926
# The 386 binary is not run, as every Go program crashes under Debian 12's qemu-i386.
DIST=$WORK/named
move mips64 mips64 Octeon68XX
move riscv64 riscv64 rv64
