"""`run` as installed, with the shipped models, a broker and a serial adapter: at rest, and its memory."""

import os
import pty
import subprocess
import time
import tty
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from benchmarks.speed.common import PROGRAM, Bench, BenchError, Row, measure, support
from soh_gateway.service.control import ask

IDLE_S, SETTLE_S = 120, 8
CONFIG = """
[gateway]
id = "van"
state_dir = "state"
[mqtt]
url = "{url}"
{more}
[[battery]]
id = "traction"
protocol = "leaf"
nominal_ah = 115
cells_in_series = 96
chemistry = "nmc"
[battery.can]
interface = "slcan"
channel = "{channel}"
sleep_after_open = 0
"""


def proc_value(path: Path, name: str) -> int:
    """A number from one of the files under /proc that have a name on each line."""
    return next(int(line.split()[1]) for line in path.read_text().splitlines() if line.startswith(f"{name}:"))


def _counts(pid: int) -> tuple[int, int]:
    """How often any thread has gone to sleep, and the bytes that were sent to the disk."""
    tasks = Path(f"/proc/{pid}/task").glob("*/status")
    return sum(proc_value(task, "voluntary_ctxt_switches") for task in tasks), proc_value(
        Path(f"/proc/{pid}/io"), "write_bytes"
    )


def rows(bench: Bench) -> Iterator[Row]:
    """The record has 30 simulated charges that the models have not seen, so the daemon starts by working on them."""
    brokers, folder = support("mosquitto"), bench.folder
    measure(PROGRAM, "simulate", "--out", folder / "log", "--charges", 30)
    for more in ("", f'[web]\nlisten = "127.0.0.1:{(port := brokers.free_port())}"'):
        with ExitStack() as stack:
            broker = brokers.Mosquitto(folder).start()
            stack.callback(broker.stop)
            for end in (ends := pty.openpty()):
                stack.callback(os.close, end)
            tty.setraw(ends[1])
            (config := folder / "config.toml").write_text(
                CONFIG.format(url=broker.url, more=more, channel=os.ttyname(ends[1]))
            )
            measure(
                PROGRAM,
                "replay",
                folder / "log",
                "--config",
                config,
                "--state-dir",
                folder / "state",
                "--chemistry",
                "nca",
            )
            daemon = stack.enter_context(
                subprocess.Popen([PROGRAM, "run", "--config", config], stderr=subprocess.DEVNULL)
            )
            stack.callback(daemon.terminate)
            brokers.until(lambda: daemon.poll() or _is_at_rest(folder / "state"))  # noqa: B023
            if daemon.poll():
                raise BenchError("the daemon has ended")
            if more:
                for page in ("", "metrics"):
                    build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/{page}").close()
            time.sleep(SETTLE_S)
            before = _counts(daemon.pid)
            time.sleep(seconds := max(10, IDLE_S * bench.scale))
            wakes, written = (now - then for now, then in zip(_counts(daemon.pid), before, strict=True))
            now_mib, peak_mib = (
                proc_value(Path(f"/proc/{daemon.pid}/status"), name) / 1024 for name in ("VmRSS", "VmHWM")
            )
        what, limit = ("`run` with the page", 110) if more else ("`run`", 100)
        idle = f"{wakes / seconds:.2f} wake-ups a second, {written} bytes written"
        yield Row(f"{what}, idle on a silent bus", idle, "≤ 2, and none", wakes <= 2 * seconds and not written)
        memory = f"{now_mib:.0f} MiB, at most {peak_mib:.0f}"
        yield Row(f"{what}, resident memory with the shipped models", memory, f"≤ {limit} MiB", peak_mib <= limit)


def _is_at_rest(state_dir: Path) -> bool:
    status = (ask(state_dir, {}) or {}).get("status")
    return bool(status and status["broker"]["connected"] and not status["backlog"] and not status["problems"])
