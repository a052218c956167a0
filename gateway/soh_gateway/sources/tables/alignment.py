"""For tables that give each signal in rows of its own: puts their readings beside the current."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from soh_gateway.api.samples import NO_SAMPLES, Floats, Samples, join

REACH_S = 60  # how far from a current a reading may lie, and still count as taken with it

log = logging.getLogger(__name__)


def aligned(path: Path, blocks: Iterable[Samples]) -> Iterator[Samples]:
    """The same rows. One that has a current takes what it lacks from the nearest row that has none."""
    rows, given, counts = NO_SAMPLES, 0, Counter[str]()
    for block in chain(blocks, [NO_SAMPLES]):
        rows = join([rows, block])
        # A row waits until all that may bear on it has been read, and is kept for as long as it may bear on others.
        ready_s = block.time_s[-1] - 2 * REACH_S if len(block) else math.inf
        keep, ready = np.searchsorted(rows.time_s, [ready_s - 2 * REACH_S, ready_s]).tolist()
        if ready > given:
            has_current, new = np.isfinite(rows["current_a"]), slice(given, ready)
            filled = {name: _filled(rows, name) for name in rows.columns}
            yield Samples(rows.time_s, filled).take(new)
            around_s = np.r_[-math.inf, rows.time_s[has_current], math.inf]
            later = np.searchsorted(around_s, rows.time_s)
            is_far = np.minimum(around_s[later] - rows.time_s, rows.time_s - around_s[later - 1]) > REACH_S
            counts.update(far=int(is_far[new].sum()), rows=ready - given)
        rows, given = rows.take(slice(keep, None)), ready - keep
    if counts["far"]:
        text = "%s: %d of %d rows have no current within %d s, so their other values are not used"
        log.warning(text, path, counts["far"], counts["rows"], REACH_S)


def _filled(rows: Samples, name: str) -> Floats:
    has_current, values = np.isfinite(rows["current_a"]), rows[name].copy()
    is_loose = ~has_current & np.isfinite(values)
    read_s, readings = np.r_[-math.inf, rows.time_s[is_loose], math.inf], np.r_[np.nan, values[is_loose], np.nan]
    time_s = rows.time_s[has_current]
    later = np.searchsorted(read_s, time_s)
    before_s, after_s = time_s - read_s[later - 1], read_s[later] - time_s
    after_s[after_s > np.diff(time_s, append=math.inf) / 2] = math.inf  # that reading belongs to the next current
    nearest = np.where(np.minimum(before_s, after_s) <= REACH_S, readings[later - (before_s <= after_s)], np.nan)
    values[has_current] = np.where(np.isnan(values[has_current]), nearest, values[has_current])
    return values
