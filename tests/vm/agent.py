#!/usr/bin/python3
"""Runs in the guest. Takes a shell script on each line, and answers with its exit status and output; all are JSON."""

import json
import subprocess
import tempfile
from pathlib import Path

with Path("/dev/virtio-ports/agent").open("r+b", buffering=0) as port:
    for line in open(port.fileno(), "rb", closefd=False):  # noqa: SIM115
        with tempfile.TemporaryFile(dir="/run") as output:  # a pipe would wait for what the script leaves running
            command = ["bash", "-euo", "pipefail", "-c", json.loads(line)]
            status = subprocess.call(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
            output.seek(0)
            answer = json.dumps([status, output.read().decode(errors="replace")]).encode() + b"\n"
        while answer:
            answer = answer[port.write(answer) :]
