# shellcheck shell=bash source=test/packaging/common.sh
# "go install" of the last commit, from outside the checkout and with no network. git
# stands in for the module's host, and the module cache for the proxy.
. test/packaging/common.sh

module=$(go list -m)
proxy=$(go env GOMODCACHE)/cache/download
PATH=$(go env GOROOT)/bin:$PATH
git clone -q --bare . "$WORK/origin.git"
cd "$WORK"
GIT_ALLOW_PROTOCOL=file GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0="url.file://$WORK/origin.git.insteadOf" GIT_CONFIG_VALUE_0="https://$module" \
  GOPRIVATE=$module GOPROXY=file://$proxy GOSUMDB=off GOMODCACHE=$WORK/modules GOBIN=$WORK/bin CGO_ENABLED=0 \
  go install -trimpath "$module/cmd/concentrator@$(git -C origin.git rev-parse HEAD)" 2>install.log || fail "$(cat install.log)"
[[ $(bin/concentrator version) == 'concentrator v'[0-9]* ]] || fail "$(bin/concentrator version)"
bin/concentrator demo >demo.log 2>&1 || fail "$(cat demo.log)"
passed "$(bin/concentrator version) runs the demo"
