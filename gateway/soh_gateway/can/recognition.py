"""Finds the protocol that a bus speaks. Ids collide, so one fits only if what it decodes behaves like a battery."""

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from soh_gateway.api.frames import Frames, Reading
from soh_gateway.api.interfaces import Protocol
from soh_gateway.api.samples import Bools, Floats, Samples, fill_forward, possible

# All of these are assumed.
MOST = 0.7  # the share of frames or values that must pass a test; real logs have damaged ones
VOLTAGE_STEP, SOC_STEP_PCT = 0.08, 10.0  # from one reading to the next; the first is a share of the voltage
CELL_SPREAD_V, TEMPERATURE_SPREAD_C = 1.0, 40.0
OF_LIMIT = (0.5, 1.2)  # the pack's voltage over its charge limit
AGREEMENTS = 4  # fewer happen by chance
_UNFILLED = (0.0, -40.0)  # what a field of zeros decodes to

log = logging.getLogger(__name__)


def recognise(frames: Frames, known: Collection[Protocol]) -> list[Protocol]:
    """The protocols that fit one bus's frames, the one that reads the most ids first. The frames need no clock.

    One whose voltage is always "unavailable" fits only if no other does.
    """
    timeless = replace(frames, time_s=np.zeros(len(frames)))
    present = set(frames.can_id.tolist())
    fitting: dict[bool, list[tuple[int, Protocol]]] = {True: [], False: []}  # by whether there is a voltage
    for protocol in known:
        own = timeless.take(np.isin(frames.can_id, list(present.intersection(protocol.can_ids))))
        if not len(own) or (protocol.marks and not any(_has_all(timeless, present, one) for one in protocol.marks)):
            continue
        try:
            readings = protocol.decoder().decode(own)
            read = _columns(readings, len(own))
            if any(each.name == "voltage_v" and len(each.rows) for each in readings) and _is_battery(protocol, read):
                ids = {one for each in readings for one in own.can_id[each.rows].tolist()}
                fitting[bool(len(read.known("voltage_v")))].append((len(ids), protocol))
        except Exception as error:  # one broken plugin must not hide the others
            log.warning("the protocol %s failed on these frames: %r", protocol.name, error)
    return [protocol for _, protocol in sorted(fitting[True] or fitting[False], key=lambda entry: -entry[0])]


def _mostly(passed: Bools) -> bool:
    return not len(passed) or bool(passed.mean() >= MOST)


def _has_all(frames: Frames, present: set[int], lengths: Mapping[int, int]) -> bool:
    return present.issuperset(lengths) and all(
        _mostly(frames.length[frames.can_id == can_id] == length) for can_id, length in lengths.items() if length
    )


def _columns(readings: Sequence[Reading], count: int) -> Samples:
    """A row for each frame, with only what that frame says. A fallback counts if its signal has no other source."""
    found: dict[tuple[bool, str], Floats] = defaultdict(lambda: np.full(count, np.nan))
    for reading in readings:
        found[not reading.fallback, reading.name][reading.rows] = reading.values
    return Samples(np.zeros(count), {key[1]: found[key] for key in sorted(found) if np.isfinite(found[key]).any()})


def _is_battery(protocol: Protocol, read: Samples) -> bool:
    for name in read.columns:
        values = read.known(name)
        is_sentinel = name == "voltage_v" and not np.ptp(values)
        if not is_sentinel and not _mostly(np.isfinite(possible(name, values[~np.isin(values, _UNFILLED)]))):
            return False
    read = Samples(read.time_s, {name: possible(name, values) for name, values in read.columns.items()})
    volts, soc = read.known("voltage_v"), read.known("soc_pct")
    lacks_soc = "soc_pct" in protocol.columns and not len(soc)
    if not len(read.known("current_a")) or (lacks_soc and not protocol.marks):
        return False
    if not len(volts) and not (soc.any() and read.known("current_a").any()):  # frames of zeros are no battery
        return False
    steady = [np.abs(np.diff(volts)) <= VOLTAGE_STEP * volts[1:], np.abs(np.diff(soc)) <= SOC_STEP_PCT]
    cells, limit = _cells_fit(read), _limit_fits(read)
    if not all(map(_mostly, [*steady, cells, limit, _temperatures_fit(read)])):
        return False
    # Two frames that agree on the voltage are so unlikely by chance that one round of frames is enough.
    return bool(sum(steps.sum() for steps in steady) + 2 * cells.any() + AGREEMENTS * limit.any() >= AGREEMENTS)


def _together(read: Samples, *names: str) -> Floats:
    """The latest values of these signals, from the frame on by which all are known."""
    table = np.array([fill_forward(read[name]) for name in names])
    return table[:, np.isfinite(table).all(axis=0)]


def _cells_fit(read: Samples) -> Bools:
    """Whether a whole number of cells between the lowest and the highest adds up to the pack."""
    volts, low, high = _together(read, "voltage_v", "cell_min_v", "cell_max_v")
    adds_up = np.floor(1.03 * volts / low) >= np.ceil(0.97 * volts / high)
    return np.asarray(adds_up & (high - low >= -0.05) & (high - low <= CELL_SPREAD_V))


def _limit_fits(read: Samples) -> Bools:
    volts, limit = _together(read, "voltage_v", "bms_limit_v")
    return np.asarray((volts >= OF_LIMIT[0] * limit) & (volts <= OF_LIMIT[1] * limit))


def _temperatures_fit(read: Samples) -> Bools:
    low, high = _together(read, "temp_min_c", "temp_max_c")
    return np.asarray((high - low >= -2) & (high - low <= TEMPERATURE_SPREAD_C))
