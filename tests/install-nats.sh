#!/bin/sh
# Makes sure that the test of a cluster has nats-server. $1 takes it if it is not installed.
set -eu
bin=${1:-.venv/bin}
PATH=$bin:$PATH
if command -v nats-server >/dev/null; then
    exit 0
fi
if ! command -v apt-get >/dev/null; then
    echo "The tests need nats-server on the PATH. Install it, then run make again." >&2
    exit 1
fi
as_root=
[ "$(id -u)" = 0 ] || as_root=sudo
$as_root apt-get -qq update
# Installing the package would start a service, so it is only unpacked.
echo "Unpacking nats-server into $bin"
folder=$(mktemp -d)
trap 'rm -r "$folder"' EXIT
(cd "$folder" && apt-get -qq download nats-server && dpkg-deb --extract nats-server_*.deb .)
cp "$folder/usr/sbin/nats-server" "$bin"
