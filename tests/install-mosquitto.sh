#!/bin/sh
# Makes sure that the broker and the clients which the tests use are installed.
set -eu
if command -v mosquitto >/dev/null && command -v mosquitto_sub >/dev/null; then
    exit 0
fi
if ! command -v apt-get >/dev/null; then
    echo "The tests need mosquitto and mosquitto_sub on the PATH. Install them, then run make again:" >&2
    echo "  dnf install mosquitto | pacman -S mosquitto | apk add mosquitto mosquitto-clients" >&2
    exit 1
fi
as_root=
[ "$(id -u)" = 0 ] || as_root=sudo
echo "Installing Mosquitto with apt"
$as_root apt-get -qq update
$as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 install mosquitto mosquitto-clients
