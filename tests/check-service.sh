#!/bin/bash
# Installs the service and uses it, under real systemd and SocketCAN. It changes the system:
# run it as root on a throwaway machine that has the vcan module, can-utils and a running Mosquitto.
set -euo pipefail
trap 'echo "FAILED at line $LINENO"; journalctl -n 40 --no-pager -u soh-gateway -u "soh-can@*"' ERR
ok() { echo "ok: $*"; }
retry() { for _ in {1..120}; do "$@" && return; sleep 1; done; return 1; }
property() { systemctl show --value -p "$1" "${2:-soh-gateway}"; }
status_has() { [[ $(soh-gateway status) == *"$1"* ]]; }
retained_has() { [[ $(mosquitto_sub -h 127.0.0.1 -t "soh/van-12/$1" -C 1 -W 5) == *"$2"* ]]; }

"$(dirname "$0")/../systemd/install.sh"
systemd-analyze verify soh-gateway.service soh-can@can0.service
printf '[sessions]\nmin_duration_s = 10\nend_after_s = 8\n' >>/etc/soh-gateway/config.toml
mkdir /etc/systemd/system/soh-gateway.service.d
printf '[Service]\nWatchdogSec=40\n' >/etc/systemd/system/soh-gateway.service.d/quick.conf
systemctl daemon-reload
systemctl enable --now soh-gateway
[[ $(ps -o user:20= -p "$(property MainPID)") == soh-gateway ]]
retry status_has "failed"
ok "starts as its own user, without its bus"

# vcan has no bit rate, so that one step is dropped from the link unit.
sed -i '/type can bitrate/d' /etc/systemd/system/soh-can@.service
systemctl daemon-reload
systemctl enable soh-can@can0
ip link add can0 type vcan
retry status_has "silent"
ok "the link unit brings up an interface that appears, and the daemon opens it"

soh-gateway simulate --channel can0 --charges 1 --nominal-ah 5 --speed 150
retry retained_has traction/health '"pending_calibrations":["r1'
soh-gateway calibrate traction --capacity-ah 110
retry retained_has traction/health '"calibrated"'
ok "a charge on the bus, and a calibration, reach the broker"

soh-gateway simulate --channel can0 --charges 1 --speed 2 &
retry status_has "under way"
soh-gateway doctor
soh-gateway doctor --nominal-ah 115 --write-config /tmp/found.toml
grep 'protocol = "leaf"' /tmp/found.toml
kill %1
ok "doctor shares the bus with the daemon, and finds the interface and the protocol"

kill -STOP "$(property MainPID)"
restarted() { [[ $(property NRestarts) == 1 && $(property ActiveState) == active ]]; }
retry restarted || retry restarted
ok "the watchdog restarts a stalled daemon"

systemctl stop soh-gateway
[[ $(property Result) == success ]]
retained_has status '"offline"'
soh-gateway calibrate traction --capacity-ah 109
soh-gateway status
systemctl start soh-gateway
retry status_has "backlog   0"
ok "stops cleanly, and sends what root entered meanwhile"

printf '[battery.poll]\n' >>/etc/soh-gateway/config.toml
systemctl restart soh-gateway
timeout 100 candump -n 1 can0,79B:7FF
ok "sends a request once polling is configured"
