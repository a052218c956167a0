"""Labels a gateway's own charges by its calibrations. An estimate is never a label."""

from collections.abc import Iterator, Sequence
from statistics import median

from soh_gateway.core.times import DAY_S, iso
from soh_gateway.core.values import Battery, Declined
from soh_gateway.datasets.writer import Labelled, Rejected
from soh_gateway.store.history import ChargeRef, History

SMALLEST_C = 0.05  # of the nominal capacity
STEP_POINTS = 10.0


def label_history(history: History, battery: Battery, within_s: float) -> Iterator[Labelled | Rejected]:
    """Every charge of a battery, in order. Each usable one takes the capacity of the calibration nearest to it."""
    calibrations = [*history.calibrations(analysed=True), *history.calibrations(analysed=False)]
    charges = sorted([*history.charges(analysed=True), *history.charges(analysed=False)], key=lambda ref: ref.number)
    for ref in charges:
        place = f"session {ref.session} ending {iso(ref.time_s)}"
        # Of two at one time, the one that was entered last holds.
        nearest = min(reversed(calibrations), key=lambda test: abs(test.time_s - ref.time_s), default=None)
        if nearest is None or abs(nearest.time_s - ref.time_s) > within_s:
            yield Rejected(place, Declined("no_calibration", f"no calibration lies within {within_s / DAY_S:g} days"))
        elif _is_other_capacity(history, ref, [c for c in charges if 0 <= c.time_s - nearest.time_s <= within_s][:3]):
            yield Rejected(place, Declined("other_capacity", "its estimates are far from those just after the test"))
        elif (charge := history.load(ref.session)).charge_ah < SMALLEST_C * battery.nominal_ah:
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
