import json
import os
import pty
import select
import signal
import subprocess
import threading
import tty

import pytest

from support.cli import PROGRAM, run
from support.mosquitto import until
from support.packs import write_config


class Cable:
    """Two serial CAN adapters on one bus: frames written at `bms` come out at `gateway`."""

    def __init__(self, folder, name):
        (self._near, near), (self._far, far) = pty.openpty(), pty.openpty()
        self._ends = (near, far)
        for end in self._ends:
            tty.setraw(end)
        os.set_blocking(self._near, False)
        self.gateway, self.bms = folder / name, os.ttyname(far)
        self.from_gateway, self.carried, self.both_ways = b"", 0, False
        self._is_open = True
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def plug_in(self):
        self.gateway.symlink_to(os.ttyname(self._ends[0]))

    @property
    def table(self):
        return f'[battery.can]\ninterface = "slcan"\nchannel = "{self.gateway}"\nbitrate = 500000\nsleep_after_open = 0'

    def _carry(self):
        while self._is_open:
            ready = select.select([self._near, self._far], [], [], 0.1)[0]
            if self._near in ready:
                self.from_gateway += (data := os.read(self._near, 4096))
                if self.both_ways:
                    os.write(self._far, data)
            if self._far in ready:
                data = os.read(self._far, 4096)
                self.carried += data.count(b"t")
                if select.select([], [self._near], [], 0)[1]:  # as on a bus, what nobody reads is lost
                    os.write(self._near, data)

    def close(self):
        self._is_open = False
        self._thread.join()
        for descriptor in (self._near, self._far, *self._ends):
            os.close(descriptor)


class Site:
    """A daemon in a process of its own, with its cables and simulated packs."""

    def __init__(self, folder):
        self.folder = folder
        self.cables = [Cable(folder, "first"), Cable(folder, "second")]
        self.processes = []

    def configure(self, mqtt, battery=""):
        more = f"[mqtt]\n{mqtt}\n[sessions]\nmin_duration_s = 2\nend_after_s = {self.end_after_s}"
        self.config = write_config(self.folder, more=more, battery=f"{self.cables[0].table}\n{battery}")

    end_after_s = 4

    def start(self, wait=True, **environment):
        self.daemon = subprocess.Popen([PROGRAM, "run", "--config", self.config], env=os.environ | environment)
        self.processes.append(self.daemon)
        until(lambda: not wait or self.status()["running"], "the daemon to start")

    def stop(self):
        self.daemon.send_signal(signal.SIGTERM)
        assert self.daemon.wait(60) == 0

    def status(self):
        return json.loads(run("status", "--config", self.config, "--json").stdout)

    def simulate(self, cable, *options):
        command = [PROGRAM, "simulate", "--interface", "slcan", "--channel", cable.bms, "--charges", 1, *options]
        self.processes.append(subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL))
        return self.processes[-1]


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    for process in site.processes:
        process.kill()
        process.wait()
    for cable in site.cables:
        cable.close()
