"""Drives the product from outside. SOH_GATEWAY names the command, and SOH_DATA the folder of real data."""

import csv
import gzip
import json
import os
import shlex
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

DATA = Path(os.environ.get("SOH_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))


class ProductError(Exception):
    pass


def call(*arguments):
    command = shlex.split(os.environ.get("SOH_GATEWAY", "soh-gateway"))
    done = subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True, check=False)
    if done.returncode:
        last_line = (done.stderr.strip().splitlines() or [""])[-1]
        raise ProductError(f"{arguments[0]} exited with {done.returncode}: {last_line}")
    return done.stdout


def replay(path, **options):
    """The (topic, payload) pairs of one replay. Options that are None or empty are left out."""
    flags = [
        word
        for name, value in options.items()
        if value not in (None, "")
        for word in ("--" + name.replace("_", "-"), value)
    ]
    lines = map(json.loads, call("replay", path, "--json", *flags).splitlines())
    return [(line["topic"], line["payload"]) for line in lines if line["payload"] is not None]


def charges(messages):
    """Each session payload, with the health message that followed it under 'health'."""
    found = []
    for topic, payload in messages:
        if topic.endswith("/session"):
            found.append(payload | {"from": seconds(payload["start"]), "to": seconds(payload["end"])})
        elif topic.endswith("/health") and found:
            found[-1].setdefault("health", payload)
    return found


def requests(messages):
    return [p for topic, p in messages if "/calibration/" in topic and p["state"] == "pending"]


def habit(windows, rng):
    """One driver's charge windows. Each has its own floor and spread, so depths do not give capacity away."""
    own = windows * [rng.uniform(0.5, 1), 1] + [rng.uniform(0, 15), 0]
    return own[own[:, 1] - own[:, 0] >= 5]


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def stamp(time):
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def read_rows(path):
    opener = gzip.open if path.suffix == ".gz" else open
    with opener(path, "rt", newline="") as file:
        return list(csv.DictReader(file))


def write_rows(path, rows):
    with Path(path).open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def report(rows, as_json):
    """Prints dicts with the same keys as JSON or as a table."""
    if as_json:
        print(json.dumps(rows))
        return
    cells = [list(rows[0])] + [
        ["-" if v is None else f"{v:.2f}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def run(main):
    try:
        main()
    except (ProductError, FileNotFoundError) as error:
        sys.exit(str(error))
