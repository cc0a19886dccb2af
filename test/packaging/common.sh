# shellcheck shell=bash
# What the tests share. test/packaging/run starts each as the first process of new
# namespaces, so all that it starts or mounts ends with it.
set -eEuo pipefail
if (($$ != 1)); then
  echo 'Start this through test/packaging/run.' >&2
  exit 1
fi
trap '((BASH_SUBSHELL)) || echo "FAIL at ${BASH_SOURCE[0]}:$LINENO: $BASH_COMMAND" >&2' ERR
ip link set lo up

passed() { echo "ok   $*"; }

fail() {
  echo "FAIL at line ${BASH_LINENO[-2]}: $*" >&2
  exit 1
}

# same WHAT GOT WANT
same() { [[ $2 == "$3" ]] || fail "$1: got '$2', want '$3'"; }

# eventually COMMAND... waits for it to succeed.
eventually() {
  local deadline=$((SECONDS + 90))
  until "$@" &>"$WORK/last"; do
    ((SECONDS < deadline)) || fail "waited in vain for: $* $(cat "$WORK/last")"
    sleep 0.1
  done
}

# prints TEXT COMMAND... succeeds if the command does, and prints just that.
prints() {
  local got
  got=$("${@:2}") && [[ $got == "$1" ]] && return
  echo "got '$got'"
  return 1
}

# refuses TEXT COMMAND... expects it to fail and to say that.
refuses() {
  local said
  ! said=$("${@:2}" 2>&1) || fail "${*:2} succeeded: $said"
  [[ $said == *"$1"* ]] || fail "${*:2} did not say '$1': $said"
}

count_lines() { wc -l <"$1"; }

# guide_config FILE prints what a guide has the user add to the config.
guide_config() { awk '/^```/ { on = /yaml/; next } on' "$1"; }

# start_parent KEYS runs the parent that the guides name. It writes $WORK/parent.jsonl.
start_parent() {
  ip address add 192.168.1.10/32 dev lo
  cat >"$WORK/parent.yaml" <<END
listen: [{url: "dtls://192.168.1.10:4740", psk_file: "$1"}]
buffer: {path: parent.db}
upstreams: [{url: "file://parent.jsonl"}]
END
  "$DIST/concentrator-linux-amd64" run --config "$WORK/parent.yaml" 2>"$WORK/parent.log" &
  eventually grep -w ready "$WORK/parent.log"
}
