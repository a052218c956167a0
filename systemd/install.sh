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
ln -sf /opt/soh-gateway/bin/soh-gateway /usr/local/bin/soh-gateway

install -D -m 644 "$here/soh-gateway.sysusers" /etc/sysusers.d/soh-gateway.conf
systemd-sysusers soh-gateway.conf
install -d -m 750 -o soh-gateway -g soh-gateway /var/lib/soh-gateway
install -m 644 "$here/soh-gateway.service" "$here/soh-can@.service" /etc/systemd/system/
systemctl daemon-reload

if [ -e /etc/soh-gateway/config.toml ]; then
    systemctl try-restart soh-gateway
    echo "Upgraded. The configuration and the record are as they were."
else
    install -D -m 640 -g soh-gateway "$here/config.example.toml" /etc/soh-gateway/config.toml
    echo "Installed. Edit /etc/soh-gateway/config.toml, or let 'soh-gateway doctor --write-config' make one. Then:"
    echo "  sudo systemctl enable --now soh-can@can0 soh-gateway"
fi
