#!/bin/bash
# Plays LOG on four buses. Meanwhile the disk stalls once the daemon writes, and stays so for 2 s.
# Prints when it began and ended, the stalls, and the runs of the model that ended in that time.
set -euo pipefail
pid=$(systemctl show --value --property MainPID soh-gateway)
start=$EPOCHREALTIME players=() stalls=0
for bus in vcan{0..3}; do
    chrt --fifo 1 canplayer -g 2 -I "$1" "$bus=can0" &
    players+=($!)
done
sleep 3
while kill -0 "${players[0]}" 2>/dev/null && ((stalls < 2)); do
    fsfreeze --freeze /
    until grep -qs 'State:.D' /proc/"$pid"/task/*/status || ! kill -0 "${players[0]}" 2>/dev/null; do sleep 0.5; done
    sleep 2
    if kill -0 "${players[0]}" 2>/dev/null; then ((++stalls)); fi
    fsfreeze --unfreeze /
    sleep 4
done
wait
echo "$start $EPOCHREALTIME $stalls $(cat /var/lib/soh-gateway/model-runs 2>/dev/null | wc -l)"
