"""Runs `soh-gateway run` in a simulated world. Its `Host` has simulated clocks and a simulated bus.

As a program, it imports the daemon once, and then forks one for each line of its input. `support.rig` drives it.
"""

import ctypes
import json
import os
import signal
import sys
import threading
import time
import traceback
from collections import deque
from multiprocessing.connection import Client
from pathlib import Path

import numpy as np

from soh_gateway.cli.startup import lean_start

with lean_start():
    from soh_gateway.api.frames import Frames
    from soh_gateway.cli.main import main
    from soh_gateway.daemon.clock import SystemClock
    from soh_gateway.daemon.lifecycle import Host
    from soh_gateway.plugins.registry import Plugins
    from soh_gateway.plugins.supervisor import Guard

NEW_USER, NEW_MOUNTS, READ_ONLY, REMOUNT = 0x1000_0000, 0x2_0000, 1, 32
libc = ctypes.CDLL(None, use_errno=True)


class GuestGuard(Guard):
    """The plugin named "guest" may have a deadline of its own, which a busy machine would make the others miss."""

    guest_deadline_s = None

    def call(self, plugin, work, deadline_s=None):
        return super().call(plugin, work, self.guest_deadline_s if plugin == "guest" else deadline_s)


class World:
    """`times` is a file, so that it outlives a kill: the true UTC, and that of the last frame handed over."""

    name, error, last_frame_s, dropped, gaps = "simulated", None, None, 0, ()

    def __init__(self, settings):
        self.settings = settings
        self.times = np.memmap(settings["times"], float)
        self.wall_error_s = settings["wall_error_s"]
        self.blocks = deque()
        self.daemon = self.gateway_now = None
        self.due, self.is_analysing = None, False

    def host(self):
        settings = self.settings
        clock = SystemClock(
            wall_s=lambda: float(self.times[0]) + self.wall_error_s,
            uptime_s=lambda: float(self.times[0]) - settings["booted_s"],
            boot_id=lambda: settings["boot"],
            sync_file=Path(settings["synchronised"]),
        )
        guard = GuestGuard(deadline_s=settings["deadline_s"], loading_s=settings["loading_s"])
        guard.guest_deadline_s = settings["guest_deadline_s"]
        open_bus = Host.open_bus if settings["real_bus"] else self.bus
        return Host(clock=clock, guard=guard, open_bus=open_bus, connect=self.connect, wait=self.wait, disk_retry_s=0.1)

    def wait(self, loop, longest_s):
        """Simulated time stands still during an analysis, which takes none of it."""
        if loop.is_busy:
            return
        self.daemon, self.is_analysing = loop, False
        if self.due is None and not self.advance():
            loop.wait(min(longest_s, 0.2))

    def connect(self, path):
        connection, fault = Host.connect(path)
        if self.settings["kill_at"]:
            connection.set_trace_callback(self.kill_after)
        return connection, fault

    def kill_after(self, sql):
        """The kernel ends the process, wherever it is, a moment after a kind of SQL statement. "" is the start."""
        statement, delay_s = self.settings["kill_at"]
        if sql.lower().startswith(statement) and not signal.getitimer(signal.ITIMER_REAL)[0]:
            signal.setitimer(signal.ITIMER_REAL, delay_s)

    def bus(self, settings, can_ids, now, poller):
        self.gateway_now = now
        return self

    def advance(self):
        if self.blocks:
            self.times[0], self.due = self.blocks[0]
        return bool(self.blocks)

    def drain(self):
        frames, self.due = self.due, None
        if frames is None:
            return Frames.of([])
        self.is_analysing = True
        self.blocks.popleft()
        if len(frames):
            self.times[1] = frames.time_s[-1]
            frames.time_s[:] += round(self.gateway_now() - self.times[0], 3)
            self.last_frame_s = float(frames.time_s[-1])
        return frames

    def start(self):
        pass

    stop = fault = start

    def join(self, patience_s):
        pass

    # What the rig may ask for:

    def play(self, blocks):
        self.blocks.extend(blocks)
        if self.daemon:
            self.daemon.wake()

    def has_played(self):
        return not self.blocks and not self.is_analysing

    def is_ready(self):
        return self.daemon is not None

    def is_quiet(self):
        return not any(thread.name == "backup" for thread in threading.enumerate())

    def working_s(self):
        return time.process_time()

    def set_wall_error(self, error_s):
        self.wall_error_s = error_s

    def mount(self, flags):
        if libc.mount(b"none", self.settings["disk"].encode(), b"tmpfs", flags, b"size=8m"):
            raise OSError(ctypes.get_errno(), "mount")

    def execute(self, code):
        exec(code, {"world": self})

    def obey(self, connection):
        try:
            while True:
                name, arguments = connection.recv()
                connection.send(getattr(self, name)(*arguments))
        except Exception:
            traceback.print_exc()
            os._exit(3)

    def own_disk(self):
        """A small disk that only this process sees, with a copy of the files that were there."""
        folder, user, group = Path(self.settings["disk"]), os.getuid(), os.getgid()
        files = {path: path.read_bytes() for path in folder.iterdir() if path.is_file()}
        if libc.unshare(NEW_USER | NEW_MOUNTS):
            raise OSError(ctypes.get_errno(), "unshare")
        for name, text in (("setgroups", "deny"), ("uid_map", f"0 {user} 1"), ("gid_map", f"0 {group} 1")):
            Path("/proc/self", name).write_text(text)
        self.mount(0)
        for path, content in files.items():
            path.write_bytes(content)


def live(settings):
    os.environ.update(settings["environment"])
    sys.path.append(settings["plugins"])
    os.dup2(os.open(settings["log"], os.O_WRONLY | os.O_APPEND | os.O_CREAT), 2)
    world, connection = World(settings), Client(settings["rig"])
    if settings["disk"]:
        world.own_disk()
    if settings["kill_at"]:
        world.kill_after("")
    world.execute(settings["first"])
    threading.Thread(target=world.obey, args=[connection], daemon=True).start()
    return main(["run", "--config", settings["config"]], world.host())


if __name__ == "__main__":
    for kind in ("protocol", "feature", "estimator", "tracker"):
        Plugins().all(kind)
    for line in sys.stdin:
        if not (pid := os.fork()):
            try:
                os._exit(live(json.loads(line)))
            except BaseException:
                traceback.print_exc()
                os._exit(70)
        print(pid, flush=True)
        print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
