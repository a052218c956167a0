"""`soh-gateway audit`."""

import json
from argparse import Namespace

from soh_gateway.config import load_config
from soh_gateway.store.audit import read_audit
from soh_gateway.store.snapshot import open_snapshot


def run(options: Namespace) -> None:
    """Prints the commands that came, and the outcome of each."""
    with open_snapshot(load_config(options.config).state_dir) as db:
        entries = read_audit(db)
    if options.json:
        print(json.dumps(entries))
        return
    for entry in entries:
        verdict = "accepted" if entry["error"] is None else f"refused: {entry['error']}"
        line = f"{entry['time']}  {entry['origin']}  {entry['command']}  {verdict}"
        print("".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line))
