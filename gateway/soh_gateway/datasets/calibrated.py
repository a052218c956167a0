"""Labels a gateway's own charges by its capacity tests. Neither an estimate nor a flagged test is a label."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median

from sqlite_utils import Database

from soh_gateway.api.times import DAY_S, iso
from soh_gateway.api.values import Battery, Declined
from soh_gateway.datasets.writer import Labelled, Rejected
from soh_gateway.health.flagged_tests import published_flags
from soh_gateway.health.fold import UNUSABLE
from soh_gateway.sessions.modules import Bank
from soh_gateway.store.events import PackEvents
from soh_gateway.store.history import ChargeRef, History

SMALLEST_C = 0.05  # assumed: a smaller charge is not used, as a share of the nominal capacity
STEP_POINTS = 10.0  # assumed: a larger step in SOH means that the pack has changed


def label_packs(db: Database, battery: Battery, within_s: float) -> dict[str, Iterator[Labelled | Rejected]]:
    """The life of each pack that has been this battery, by the end of its name: "", then ".pack2" and so on."""
    history, changes = History(db, battery.id), PackEvents(db, battery.id)
    pending_s = [replacement.time_s for replacement in changes.replacements(analysed=False)]
    edges_s = [-math.inf, *sorted({*history.replaced_s(), *pending_s}), math.inf]
    return {
        f".pack{number}" * (number > 1): _label(history, changes.bank(battery.nominal_ah), battery, span_s, within_s)
        for number, span_s in enumerate(pairwise(edges_s), 1)
    }


def _label(
    history: History, bank: Bank, battery: Battery, span_s: tuple[float, float], within_s: float
) -> Iterator[Labelled | Rejected]:
    """Every charge of one pack, in order. Each usable one takes the capacity of the test nearest to it."""
    tests = [*history.calibrations(analysed=True), *history.calibrations(analysed=False)]
    saved = history.saved()
    flagged = published_flags(saved.health if saved else None)
    tests = [test for test in tests if test.id not in flagged]
    whole_tests = [bank.whole_test(test) for test in tests if span_s[0] <= test.time_s < span_s[1]]
    charges = sorted([*history.charges(analysed=True), *history.charges(analysed=False)], key=lambda ref: ref.number)
    charges = [ref for ref in charges if span_s[0] <= ref.time_s < span_s[1]]
    for ref in charges:
        place = f"session {ref.session} ending {iso(ref.time_s)}"
        # Of two at one time, the one that was entered last holds.
        nearest = min(reversed(whole_tests), key=lambda test: abs(test.time_s - ref.time_s), default=None)
        if nearest is None or abs(nearest.time_s - ref.time_s) > within_s:
            yield Rejected(place, Declined("no_calibration", f"no capacity test lies within {within_s / DAY_S:g} days"))
        elif unusable := history.declined(ref, UNUSABLE):
            yield Rejected(place, unusable)
        elif _is_other_capacity(history, ref, [c for c in charges if 0 <= c.time_s - nearest.time_s <= within_s][:3]):
            yield Rejected(place, Declined("other_capacity", "its estimates are far from those just after the test"))
        elif (charge := bank.whole_charge(history.load(ref.session))).charge_ah < SMALLEST_C * battery.nominal_ah:
            yield Rejected(place, Declined("too_small", f"only {charge.charge_ah:.3g} Ah went in"))
        elif len(charge.during.known("voltage_v")) < 2:
            yield Rejected(place, Declined("no_voltage", "the charge has no voltage readings"))
        else:
            yield Labelled(place, charge, nearest.capacity_ah)


def _is_other_capacity(history: History, charge: ChargeRef, after_test: Sequence[ChargeRef]) -> bool:
    """Whether the pack was changed, or lost much at once, between the charge and the test."""
    own, tested = history.estimates(charge), [history.estimates(ref) for ref in after_test]
    steps = [own[name] - other[name] for other in tested for name in own.keys() & other.keys()]
    return bool(steps) and abs(median(steps)) > STEP_POINTS
