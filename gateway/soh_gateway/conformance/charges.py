"""The charges that features and estimators are tried on: ordinary ones, and what vehicles make of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from soh_gateway.api.charge import Charge
from soh_gateway.api.samples import Samples
from soh_gateway.api.values import Battery
from soh_gateway.sessions.detector import find_charges
from soh_gateway.simulation.pack import CHEMISTRY, Pack

PACK = Battery("simulated", 100.0, 96, CHEMISTRY)
SOH_PERCENT = 90.0
STEP_S, START_S = 15.0, 1.7e9
WINDOWS = ((0.0, 1.0), (0.02, 1.0), (0.15, 0.9))  # of SOC
BRIEF_S, HOLE_S = 170.0, 840.0


@dataclass(frozen=True)
class Case:
    """A charge of a battery, and how to name it in a message."""

    what: str
    charge: Charge
    battery: Battery


@dataclass(frozen=True)
class Cases:
    """All but the `ordinary` ones are made from the first of those."""

    ordinary: list[Case]
    brief: list[Case]
    holed: list[Case]
    awkward: list[Case]

    @property
    def all(self) -> list[Case]:
        """The ordinary ones first."""
        return [*self.ordinary, *self.brief, *self.holed, *self.awkward]


def cases(battery: Battery, charges: Sequence[Charge]) -> Cases:
    """The cases for these charges or, without any, for simulated ones."""
    charges = charges or _simulated(battery)
    first, rows = charges[0], charges[0].samples
    share = (rows.time_s - first.start_s) / (first.end_s - first.start_s)

    def found(what: str, samples: Samples) -> list[Case]:
        return [Case(what, charge, battery) for charge in find_charges(samples, battery)[:1]]

    def span(at: float, seconds: float) -> np.ndarray:
        since_s = (share - at) * (first.end_s - first.start_s)
        return (since_s >= 0) & (since_s <= seconds)

    def without(*starts: str) -> Samples:
        return Samples(rows.time_s, {name: rows[name] for name in rows.columns if not name.startswith(starts)})

    stepped_a = rows["current_a"] * np.where(share < 0.4, 1, np.where(share < 0.6, 0.6, 0.3))
    patchy_v = np.where(np.arange(len(rows)) % 3, rows["voltage_v"], np.nan)
    return Cases(
        [Case(f"ordinary charge {number}", charge, battery) for number, charge in enumerate(charges, 1)],
        found("a charge of under three minutes", rows.take(span(0.4, BRIEF_S))),
        [
            case
            for at in (0.2, 0.4, 0.6, 0.8)
            for case in found(f"a charge with 14 minutes missing from {at:.0%} on", rows.take(~span(at, HOLE_S)))
        ],
        [
            *found("a charge without voltage", without("voltage", "cell")),
            *found("a charge without SOC", without("soc")),
            *found("a charge without temperature", without("temp")),
            *found("a charge without the rest around it", first.during.take(slice(2, -2))),
            *found("a charge that lacks every third voltage", rows.with_columns(voltage_v=patchy_v)),
            *found("a charge whose current steps down", rows.with_columns(current_a=stepped_a)),
            *found("a charge with a row every few minutes", rows.take(np.unique(rows.time_s // 200, True)[1])),
            *found("a charge whose signals stand still", _frozen(rows)),
            Case("a battery of unknown cells", first, replace(battery, cells_in_series=None, chemistry=None)),
        ],
    )


def doubled(case: Case) -> Case:
    """The same cells, with twice as many in series and twice as many in parallel."""
    rows, battery = case.charge.samples, case.battery
    twice = {name: 2 * rows[name] for name in rows.columns if name == "voltage_v" or name.endswith(("_a", "_ah"))}
    cells = battery.cells_in_series and 2 * battery.cells_in_series
    larger = replace(battery, nominal_ah=2 * battery.nominal_ah, cells_in_series=cells)
    return Case(case.what, replace(case.charge, samples=rows.with_columns(**twice)), larger)


def simulated_samples(battery: Battery, window: tuple[float, float] = WINDOWS[0]) -> Samples:
    """What the BMS of a simulated pack shows during a charge."""
    cells = battery.cells_in_series or 1
    rows = Pack(battery.nominal_ah, cells).charge(SOH_PERCENT, window, STEP_S, np.random.default_rng(0))
    cell_v = rows["voltage_v"] / cells
    return Samples(rows.time_s + START_S, {**rows.columns, "cell_max_v": cell_v + 0.005, "cell_min_v": cell_v - 0.005})


def _simulated(battery: Battery) -> list[Charge]:
    days = [simulated_samples(battery, window) for window in WINDOWS]
    return [find_charges(Samples(r.time_s + 86_400 * day, r.columns), battery)[0] for day, r in enumerate(days)]


def _frozen(rows: Samples) -> Samples:
    middle = len(rows) // 2
    still = {name: np.full(len(rows), rows[name][middle]) for name in rows.columns if name != "current_a"}
    return rows.with_columns(**still)
