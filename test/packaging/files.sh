# shellcheck shell=bash source=test/packaging/common.sh
# What can be told without installing anything.
. test/packaging/common.sh

shellcheck -x packaging/{build,manpage,notices} packaging/*/{post*,prerm} packaging/openwrt/*.init test/packaging/{run,rc.common,*.sh}
passed shellcheck

cd "$DIST"
sha256sum --quiet --check SHA256SUMS
same 'files without a checksum' "$(find . -type f ! -name SHA256SUMS | wc -l)" "$(count_lines SHA256SUMS)"
for binary in concentrator-*linux-*; do
  same "loader or symbols in $binary" "$(readelf -lSW "$binary" | grep -cE 'INTERP|\.symtab|\.debug_')" 0
done
passed 'checksums; static, stripped binaries'

for module in Go $(go version -m concentrator-*linux-* | awk '$1 == "dep" { print $2 }' | sort -u); do
  grep -qF "======== $module " NOTICES || fail "NOTICES lacks $module"
done
passed notices

lintian --allow-root --fail-on error ./*.deb
passed lintian

dpkg-deb -x concentrator_*_armhf.deb "$WORK/armhf"
cmp "$WORK/armhf/usr/bin/concentrator" concentrator-linux-armv6
passed 'armhf holds the ARMv6 binary'

dpkg-deb -x concentrator_*_amd64.deb "$WORK/deb"
program=$WORK/deb/usr/bin/concentrator
[[ $("$program" version) == "concentrator $(dpkg-deb -f concentrator_*_amd64.deb Version)"[\ +-]* ]] || fail "$("$program" version)"
LC_ALL=C.UTF-8 MANWIDTH=80 man --warnings -l "$WORK/deb/usr/share/man/man1/concentrator.1.gz" >"$WORK/manual" 2>"$WORK/warnings"
same "man's warnings" "$(cat "$WORK/warnings")" ''

# The manual is made from --help, so this asks the completion code instead.
in_manual() {
  local word section
  if (($#)); then
    section=$(awk -v title="   $*" '$0 == title { on = 1; print; next } /^ ? ? ?[^ ]/ { on = 0 } on' "$WORK/manual")
    [[ -n $section ]] || fail "the manual lacks the command $*"
    for word in $("$program" __completeNoDesc "$@" -- 2>/dev/null | grep -e '^--' | grep -vxe --help); do
      [[ $section == *"$word"* ]] || fail "the manual lacks $* $word"
    done
  fi
  for word in $("$program" __completeNoDesc "$@" '' 2>/dev/null | grep '^[a-z]' | grep -vxE 'help|completion'); do
    in_manual "$@" "$word"
  done
}
in_manual
grep -q -e '--config FILE' "$WORK/manual"
# shellcheck source=/dev/null
(. "$WORK/deb/usr/share/bash-completion/completions/concentrator" && complete -p concentrator >/dev/null)
grep -q '^#compdef concentrator' "$WORK/deb/usr/share/zsh/vendor-completions/_concentrator"
grep -q '^complete -c concentrator' "$WORK/deb/usr/share/fish/vendor_completions.d/concentrator.fish"
passed 'manual and completions'

for setting in 'admin: {http: "127.0.0.1:9739"}' 'upstreams: [{url: "mqtt://127.0.0.1:1883"}]' 'upstreams: [{url: "nats://127.0.0.1:4222"}]'; do
  printf '%s\n' 'listen: [{url: "udp://127.0.0.1:0"}]' 'buffer: {path: buffer.db}' "$setting" >"$WORK/config.yaml"
  ./concentrator-linux-amd64 check --config "$WORK/config.yaml" >/dev/null
  for command in check run; do
    refuses 'this is the lite build' timeout 30 ./concentrator-lite-linux-amd64 "$command" --config "$WORK/config.yaml"
  done
done
passed 'the lite build refuses HTTP, MQTT and NATS, and says why'
