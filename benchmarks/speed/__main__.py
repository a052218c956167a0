"""Measures the product, beside a baseline where there is one, and prints a table. See docs/accuracy.md."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterable
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

from benchmarks import speed
from benchmarks.speed.common import Bench, BenchError, Row

_VERDICTS = {True: "met", False: "MISSED", None: ""}


def _groups() -> dict[str, Callable[[Bench], Iterable[Row]]]:
    names = (found.name for found in iter_modules(speed.__path__) if not found.name.startswith("_"))
    modules = {name: import_module(f"{speed.__name__}.{name}") for name in names}
    return {name: module.rows for name, module in modules.items() if hasattr(module, "rows")}


def main() -> int:
    """Fails if a measurement could not be made. A missed target is only shown, since it depends on the machine."""
    groups = _groups()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"default: all of {', '.join(groups)}")
    parser.add_argument("--scale", type=float, default=1.0, help="of sizes and durations; the targets are for 1")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(groups):
        parser.error(f"no group {', '.join(sorted(unknown))}. Choose from {', '.join(groups)}")
    print("| What | Measured | Target | |\n| --- | --- | --- | --- |")
    has_failed = False
    for name in options.groups or groups:
        with tempfile.TemporaryDirectory(prefix="soh-bench-") as folder:
            try:
                for row in groups[name](Bench(Path(folder), options.scale)):
                    print(f"| {row.what} | {row.measured} | {row.target} | {_VERDICTS[row.is_met]} |", flush=True)
            except BenchError as error:
                print(f"{name}: {error}", file=sys.stderr)
                has_failed = True
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
