"""A sound plugin of each kind passes, and for each check there is a faulty one that it catches."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Bits, Broadcast, Declined, Estimate, Estimator, Feature, Signal, check_plugin
from soh_gateway.conformance.kit import EstimatorChecks, FeatureChecks, ProtocolChecks, check_names


class Taken(Feature):
    """`spoil` is given the answer and the charge."""

    name = "taken"

    def __init__(self, spoil=lambda found, charge: found):
        self.spoil = spoil

    def extract(self, charge, battery, parameters):
        found = {"taken": np.array([charge.charge_ah / battery.nominal_ah]), "gaps": charge.during["gap"].copy()}
        return self.spoil(found, charge)


class Whole(Estimator):
    """`spoil` is given the answer, the features and the state."""

    name, feature = "whole", "taken"

    def __init__(self, spoil=lambda answer, found, state: answer):
        self.spoil = spoil

    def estimate(self, features, battery, state):
        taken = float(features["taken"][0])
        answer = Estimate(100 * taken, 2, 1, ("voltage",)) if taken > 0.5 else Declined("partial", "too little")
        return self.spoil(answer, features, state)


class Table(Broadcast):
    """`spoil` is given the readings and the frames."""

    def __init__(self, spoil=lambda readings, frames: readings, can_id=0x100):
        super().__init__("table", [Signal("current_a", can_id, Bits(0, 2), 0.1, signed=True)])
        self.spoil = spoil

    def decode(self, frames):
        return self.spoil(super().decode(frames), frames)


def each(change):
    return Table(lambda readings, frames: [replace(reading, **change(reading)) for reading in readings])


def after(act):
    """A `spoil` that does something and leaves the answer as it is."""
    return lambda answer, *given: (act(*given), answer)[1]


SURE = Estimate(90, 2, 1, ("soc",))
calls = itertools.count()
FAULTY = {
    FeatureChecks: {
        "never_raises": Taken(after(lambda charge: charge.during.known("soc_pct")[0])),
        "well_formed": Taken(lambda found, charge: {"taken": 0.5}),
        "answers": Taken(lambda found, charge: Declined("never", "on principle")),
        "finite": Taken(lambda found, charge: {"soc": charge.during["soc_pct"]}),
        "repeatable": Taken(lambda found, charge: {"calls": np.array([1 + 1e-12 * next(calls)])}),
        "input_untouched": Taken(after(lambda charge: charge.during["current_a"].sort())),
        "per_cell": Taken(lambda found, charge: {"ah": np.array([charge.charge_ah])}),
    },
    EstimatorChecks: {
        "never_raises": Whole(after(lambda found, state: state["last"])),
        "well_formed": Whole(lambda answer, found, state: replace(SURE, soh_percent=np.nan)),
        "answers": Whole(lambda answer, found, state: Declined("never", "on principle")),
        "repeatable": Whole(lambda a, *_: replace(a, sd_points=2 + next(calls) / 1e6) if type(a) is Estimate else a),
        "input_untouched": Whole(after(lambda found, state: found["taken"].fill(0))),
        "state_is_json": Whole(after(lambda found, state: state.update(last=found["taken"]))),
        "declines_brief_charges": Whole(lambda answer, found, state: SURE),
        "honest_over_gaps": Whole(lambda a, found, state: replace(SURE, soh_percent=70) if found["gaps"].any() else a),
    },
    ProtocolChecks: {
        "declared": Table(can_id=0x18FF50E5),
        "never_raises": Table(after(lambda frames: [frames.payload(row)[7] for row in range(len(frames))])),
        "well_formed": each(lambda reading: {"stale_s": 0}),
        "repeatable": each(lambda reading: {"values": reading.values + next(calls) / 1e9}),
        "input_untouched": Table(after(lambda frames: frames.data.fill(0))),
        "blocks_do_not_matter": each(lambda reading: {"values": reading.values + len(reading.rows) / 1e6}),
        "decodes_its_encoding": each(lambda reading: {"values": -reading.values}),
    },
}


def failed(plugin):
    with pytest.raises(AssertionError) as raised:
        check_plugin(plugin, feature=Taken())
    return dict(re.findall(r"\n  (\w+): (.*)", str(raised.value)))


@pytest.mark.parametrize("plugin", [Taken(), Whole(), Table()], ids=lambda plugin: plugin.name)
def test_a_sound_plugin_passes(plugin):
    assert check_plugin(plugin, feature=Taken()) is None


@pytest.mark.parametrize(
    ("kind", "check"), [pytest.param(kind, c, id=f"{kind.__name__}.{c}") for kind in FAULTY for c in check_names(kind)]
)
def test_each_check_catches_its_fault(kind, check):
    assert next(iter(failed(FAULTY[kind][check]))) == check


def test_the_message_names_the_input():
    assert re.search(
        "IndexError.* on a charge without SOC", failed(FAULTY[FeatureChecks]["never_raises"])["never_raises"]
    )


def test_a_plugin_needs_a_name_and_must_be_an_instance():
    nameless = Taken()
    nameless.name = ""
    assert list(failed(nameless)) == ["named"]
    with pytest.raises(TypeError, match="not an instance"):
        check_plugin(Taken)
