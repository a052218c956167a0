"""Records what a release offers, from a checkout of it, in a folder named after its version.

    PYTHONPATH=tests python -m releases.record CHECKOUT

A release with new configuration keys needs a new file in `configs` that uses them. Never edit what is recorded.
"""

import gzip
import json
import os
import pty
import re
import sys
import tempfile
import time
import tomllib
import tty
from pathlib import Path

from releases.declared import SAMPLE_ARGUMENTS
from releases.observed import CONFIGS, VIN, Installation, declared, in_use
from soh_gateway import EXTENDED
from support.depots import gbt
from support.mosquitto import Mosquitto, until


def make_database(gateway, tree):
    """A simulated van with two packs, a corrected test and an installed model, and two charges at a depot's bay."""
    for start, charges, soh_percent in (("2023-01-01", 2, 85), ("2024-01-01", 4, 99)):
        pack = ("--charges", charges, "--soh-percent", soh_percent, "--every-days", 70, "--fade-per-year", 4)
        gateway.run("simulate", "--out", f"{start}.log", "--start", f"{start}T20:00:00Z", *pack)
        gateway.manage("replay", f"{start}.log", "--battery", "traction", "--state-dir", "state")
    gateway.manage("replace", "traction", "--time", "2023-12-01T00:00:00Z")
    test = ("calibrate", "traction", "--time", "2024-07-30T00:00:00Z", "--temperature-c", 22, "--c-rate", 0.2)
    wrong = re.search(r"cli-\w+", gateway.manage(*test, "--capacity-ah", 101))[0]
    gateway.manage(*test, "--capacity-ah", 111, "--replaces", wrong, "--note", "Prüfstand 2")
    gateway.manage("models", "install", tree / "tests/fixtures/bundle-1", "--battery", "traction", "--force")
    charge_at_the_bay(gateway)
    return (gateway.folder / "state/gateway.db").read_bytes()


def charge_at_the_bay(gateway):
    """Through a serial adapter, in real time: one vehicle with a VIN, and one without."""
    wire, adapter = pty.openpty()
    tty.setraw(adapter)
    can = f'interface = "slcan", channel = "{os.ttyname(adapter)}", bitrate = 250000, sleep_after_open = 0'
    gateway.configure(f"can = {{ {can} }}\n[sessions]\nmin_duration_s = 1\nend_after_s = 8")
    with gateway.daemon():
        heard = b""
        while not heard.endswith((b"O\r", b"L\r")):
            heard += os.read(wire, 1)
        for vin in (VIN, None):
            began_s = time.monotonic()
            for time_s, can_id, data in gbt(0, vin, seconds=4, step_s=0.25):
                time.sleep(max(0, began_s + time_s - time.monotonic()))
                os.write(wire, f"T{can_id & ~EXTENDED:08X}{len(data)}{data.hex().upper()}\r".encode())
            time.sleep(2)
        until(lambda: json.loads(gateway.manage("status", "--json"))["unassigned"]["count"], "the charges to end")


def released_codes(tree, texts):
    """Of the texts in the source, those that it gives as a code or a kind, and those in the manual's tables of them."""
    source = "".join(
        path.read_text() for part in ("gateway", "plugins", "models") for path in (tree / part).rglob("*.py")
    )
    manual = "".join(path.read_text() for path in (tree / "docs").rglob("*.md"))
    tables = re.findall(r"^\| `?(?:code|kind|reason|setting)`? \|.*\n\| ---.*\n((?:\|.*\n)+)", manual, re.MULTILINE)
    tables += re.findall(r"^\| `(?:none|no_soc|charge_too_small|ends_unknown)` \|.*\n(?:\|.*\n)+", manual, re.MULTILINE)
    listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|(.*?)\|", "".join(tables), re.MULTILINE)))
    return sorted({*listed, *re.findall(r'\b(?:Declined|Alert)\(\s*"(\w+)"', source)} & set(texts))


def check_every_key_is_used(keys):
    used = set()
    for path in CONFIGS.glob("*.toml"):
        for name, tables in tomllib.loads(path.read_text()).items():
            for table in tables if isinstance(tables, list) else [tables]:
                used |= {f"{name}.{key}" for key in table}
                used |= {
                    f"{name}.{key}.{inner}" for key in table if isinstance(table[key], dict) for inner in table[key]
                }
    unused = {f"{table}.{key}" for table in keys for key in keys[table] if key != "at most"} - used
    assert not unused, f"no file in {CONFIGS} has {sorted(unused)}"


def without_free_text(facts):
    """An argument that took any text was checked later on, and its parser may take that check over."""
    return {key: value for key, value in facts.items() if value != list(SAMPLE_ARGUMENTS)}


def as_json(value, indent=""):
    """JSON with a line for each thing that is short enough."""
    if len(line := json.dumps(value, ensure_ascii=False)) < 160 or not isinstance(value, dict):
        return line
    lines = (f"{indent} {json.dumps(key)}: {as_json(inner, indent + ' ')}" for key, inner in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def record(tree, first, second):
    release = Path(__file__).with_name(tomllib.loads((tree / "pyproject.toml").read_text())["project"]["version"])
    release.mkdir()
    gateway = Installation(first, tree)
    surface = json.loads(json.dumps(declared(gateway, tree)), object_hook=without_free_text)
    check_every_key_is_used(surface["keys"])
    assert surface["configurations"] == sorted(path.name for path in CONFIGS.glob("*.toml"))
    surface["codes"] = released_codes(tree, surface["codes"])
    (page,) = (tree / "docs").rglob("plugins.md")
    example = re.search(r"^## A complete plugin\n.*?(?=\n^## )", page.read_text(), re.MULTILINE | re.DOTALL)
    (release / "example-plugin.md").write_text(example[0])
    gateway.add_example_plugin(release)
    (release / "gateway.db.gz").write_bytes(gzip.compress(make_database(gateway, tree), mtime=0))
    broker = Mosquitto(second)
    try:
        used = in_use(Installation(second, tree), release, broker)
    finally:
        broker.stop()
    (release / "surface.json").write_text(as_json({"declared": surface, "in use": used}) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        record(Path(sys.argv[1]).resolve(), Path(first), Path(second))
