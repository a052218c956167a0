"""The installed daemon on SocketCAN, in the emulated machine of tests/vm. It needs root on Debian 12.

That machine has one core whose clock counts instructions, so its CPU times are good for ratios only.
"""

import math
import subprocess
from collections.abc import Iterator
from typing import Any

import numpy as np
from tests.vm import guest
from tests.vm.machine import SHARE, GuestError, Machine

from benchmarks.speed.common import Bench, BenchError, Row
from soh_gateway import Plugins, Samples

CURRENT_A = 100
_SPEED = "/root/source/benchmarks/speed"
_BASELINES = {"filtered": "--filters", "unfiltered": ""}


def rows(bench: Bench) -> Iterator[Row]:
    """Installs the gateway, and measures it."""
    try:
        machine = Machine(bench.folder)
        machine.boot()
        try:
            guest.share_source(machine)
            machine.run("\n".join(["cd source", *guest.readme_commands()[:-1]]))
            machine.run("for bus in vcan{0..3}; do ip link add $bus up type vcan; done")
            yield from cpu(machine, max(20, round(100 * bench.scale)))
            yield from saturated(machine)
        finally:
            machine.cut_power()
    except (GuestError, subprocess.CalledProcessError) as error:
        raise BenchError(str(error)) from None


def _write_log(machine: Machine, per_s: int, pack_per_s: int, charging_s: int, seconds: int) -> str:
    """A simulated Leaf whose frames are about `pack_per_s` of `per_s`. Gives the file's path in the guest."""
    leaf = Plugins().get("protocol", "leaf")

    def encode(time_s: Any) -> Any:
        columns = {"current_a": CURRENT_A * (time_s < charging_s), "voltage_v": np.full(len(time_s), 380.0)}
        return leaf.encode(Samples(time_s, {**columns, "soc_pct": 20 + 50 * np.minimum(time_s / charging_s, 1)}))

    pack = encode(np.arange(0, seconds, len(encode(np.zeros(1))) / pack_per_s))
    frames = [(pack.time_s[row], f"{pack.can_id[row]:03X}#{pack.payload(row).hex()}") for row in range(len(pack))]
    others = np.linspace(0, seconds, per_s * seconds - len(pack), endpoint=False)
    frames += [(time_s, f"{0x200 + row % 64:03X}#{row:016X}") for row, time_s in enumerate(others)]
    lines = (f"({1000 + time_s:.6f}) can0 {text}\n" for time_s, text in sorted(frames))
    (machine.share / f"{per_s}.log").write_text("".join(lines))
    machine.run(f"cp {SHARE}/{per_s}.log /run/bus.log")
    return "/run/bus.log"


def _start(machine: Machine, buses: int, nominal_ah: float, sessions: str = "") -> None:
    batteries = "".join(
        f'[[battery]]\nid = "b{bus}"\nprotocol = "leaf"\nnominal_ah = {nominal_ah}\ncells_in_series = 96\n'
        f'chemistry = "nmc"\ncan = {{ interface = "socketcan", channel = "vcan{bus}" }}\n'
        for bus in range(buses)
    )
    machine.write(guest.CONFIG, f'[gateway]\nid = "van"\n[mqtt]\nurl = "mqtt://localhost"\n{sessions}\n{batteries}')
    machine.run("systemctl stop soh-gateway; rm -rf /var/lib/soh-gateway/*; systemctl start soh-gateway; sleep 5")


def cpu(machine: Machine, seconds: int) -> Iterator[Row]:
    """The daemon and the baselines hear one charge together. Their start is left out, and so are its first 10 s."""
    log = _write_log(machine, 2000, 150, seconds + 12, seconds + 12)
    for name, option in _BASELINES.items():
        machine.run(f"""rm -f /run/{name}
            systemd-run --unit {name} -p KillSignal=SIGINT -p StandardOutput=file:/run/{name} \\
                {guest.PYTHON} {_SPEED}/baselines/count_bus.py vcan0 {option}""")
        guest.wait(machine, f"grep listening /run/{name}")
    _start(machine, 1, 115)
    units = f"/sys/fs/cgroup/system.slice/{{soh-gateway,{','.join(_BASELINES)}}}.service"
    read = f"awk '/usage_usec/ {{print $2}}' {units}/cpu.stat"
    printed = machine.run(f"canplayer -I {log} vcan0=can0 & sleep 10; {read}; sleep {seconds}; {read}; wait")
    before, after = np.array(printed.split(), float).reshape(2, -1)
    counted_ah = guest.status(machine)["batteries"][0]["charge"]["charge_ah"]
    for name, share in zip(_BASELINES, (after - before)[0] / (after - before)[1:], strict=True):
        baseline_ah = float(machine.run(f"systemctl stop {name}; tail -n 1 /run/{name}"))
        if not math.isclose(counted_ah, baseline_ah, abs_tol=CURRENT_A * 5 / 3600):  # status shows a row every 5 s
            raise BenchError(f"the daemon counted {counted_ah} Ah, and the {name} baseline {baseline_ah}")
        what = f"CPU of `run` at 2,000 frames/s, against the {name} baseline"
        yield Row(what, f"1/{1 / share:.1f}", "1/5; goal 1/20", bool(share <= 1 / 5))

    pid = machine.run("systemctl show --value --property MainPID soh-gateway")
    read = f"awk '/^voluntary_ctxt/ {{print $2}}' $(grep -l 'socketcan' /proc/{pid}/task/*/comm | sed s/comm$/status/)"
    start, end = map(int, machine.run(f"sleep 6; {read}; sleep 30; {read}").split())
    yield Row("Wake-ups of a silent bus's thread", f"{(end - start) / 30:.2f} a second")


def saturated(machine: Machine) -> Iterator[Row]:
    """A charge begins and ends on each bus, and is analysed, while the traffic goes on."""
    charging_s, seconds, per_s = 10, 40, 9000
    log = _write_log(machine, per_s, 900, charging_s, seconds)
    site = machine.run(f"{guest.PYTHON} -c 'import site; print(site.getsitepackages()[0])'")
    machine.write(f"{site}/busy-1.dist-info/METADATA", "Name: busy\nVersion: 1\n")
    machine.write(f"{site}/busy-1.dist-info/entry_points.txt", "[soh_gateway]\nbusy = busy_model\n")
    machine.run(f"cp {_SPEED}/guest/busy_model.py {site}")
    _start(machine, 4, 2 * CURRENT_A * charging_s / 3600, "[sessions]\nmin_duration_s = 4\nend_after_s = 4")
    start_s, end_s, stalls, runs = map(float, machine.run(f"{_SPEED}/guest/saturate.sh {log}").split())
    machine.run(f"rm -r {site}/busy*")
    batteries = guest.status(machine)["batteries"]
    if end_s - start_s > 1.02 * seconds or not stalls or not runs or any(one["charges"] != 1 for one in batteries):
        raise BenchError(
            f"not the load intended: {end_s - start_s:.1f} s, {stalls:g} stalls, {runs:g} runs of the model"
        )
    lost = sum(one["bus"]["dropped_frames"] for one in batteries)
    what = f"Wanted frames lost on four buses of {per_s:,} frames/s, with a busy model and a disk that stalls for 2 s"
    yield Row(what, f"{lost} of {4 * 900 * seconds:,}", "none; goal: on four buses", lost == 0)
