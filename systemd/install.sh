#!/bin/sh
# Installs or upgrades the service from this source folder. It keeps the configuration and the record.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
if [ "$(id -u)" != 0 ]; then
    echo "Run this as root: sudo $0" >&2
    exit 2
fi
umask 022

python3 -m venv /opt/soh-gateway
/opt/soh-gateway/bin/pip install --quiet "$here/.."
exec /opt/soh-gateway/bin/soh-gateway install
