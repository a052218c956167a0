#!/bin/sh
# Makes sure that the tests of the page have Chromium, Prometheus and promtool. $1 takes what is not installed.
set -eu
bin=${1:-.venv/bin}
PATH=$bin:$PATH
has() { command -v "$1" >/dev/null; }
if has chromium && has prometheus && has promtool; then
    exit 0
fi
if ! has apt-get; then
    echo "The tests need chromium, prometheus and promtool on the PATH. Install them, then run make again." >&2
    exit 1
fi
as_root=
[ "$(id -u)" = 0 ] || as_root=sudo
$as_root apt-get -qq update
if ! has chromium; then
    echo "Installing Chromium with apt"
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 install \
        --no-install-recommends chromium fonts-dejavu-core
fi
# Installing the package would start a service on every address, so it is only unpacked.
if ! has prometheus || ! has promtool; then
    echo "Unpacking Prometheus into $bin"
    folder=$(mktemp -d)
    trap 'rm -r "$folder"' EXIT
    (
        cd "$folder"
        apt-get -qq download prometheus
        if apt-cache show promtool >/dev/null 2>&1; then apt-get -qq download promtool || true; fi # from Debian 13 on
        for package in *.deb; do dpkg-deb --extract "$package" .; done
    )
    cp "$folder/usr/bin/prometheus" "$folder/usr/bin/promtool" "$bin"
fi
