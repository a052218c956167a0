"""`replay` of long CAN logs, against python-can and cantools."""

from collections.abc import Iterator

from benchmarks.speed.common import Bench, Row
from benchmarks.speed.replays import BASELINES, Run, baseline, growth, replay, speedup
from benchmarks.speed.traffic import write_log

FRAMES = 10_000_000
FEWEST_FRAMES = 1_000_000  # a shorter log holds no charge
_LOGS = (("candump -L", ".log", 10, 25), ("SavvyCAN CSV", ".csv", 5, 15), ("Vector ASC", ".asc", 5, 15))


def _row(what: str, product: Run, other: Run, target: int, goal: int) -> Row:
    ratio = speedup(what, product, other)
    return Row(what, f"{ratio:.1f} x: {product}; baseline {other}", f"{target} x (goal {goal} x)", ratio >= target)


def rows(bench: Bench) -> Iterator[Row]:
    frames = max(round(FRAMES * bench.scale), FEWEST_FRAMES)
    for name, suffix, target, goal in _LOGS:
        path, what = bench.folder / f"bus{suffix}", f"replay of {frames:,} frames, {name}"
        write_log(path, frames)
        other, product = baseline("count_log.py", path, runs=1), replay(path)
        yield _row(what, product, other, target, goal)
        if suffix == ".log":
            by_dbc = replay(path, "--protocol", BASELINES / "leaf.toml")
            yield _row(f"{what}, by a DBC file", by_dbc, other, target, goal)
            write_log(path, frames // 10)
            yield growth("log", replay(path), product)
        path.unlink()
