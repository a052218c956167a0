"""Simulated packs of one type, as the runtime `pack-type` sees them. Run as a module, it writes the fixtures."""

import json
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path

import numpy as np

from soh_gateway import Battery, Plugins, find_charges
from soh_gateway.api.times import DAY_S
from soh_gateway.pipeline import pack_types
from soh_gateway.simulation.pack import Pack
from soh_plugins.features.loaded_curve import LoadedCurve
from soh_plugins.pack_type.runtime import PackTypeRuntime
from support.packs import LFP, START_S

VAN = Battery("van", 100, 96, "nmc", pack_type="van")
PLUGINS = Plugins()
FIXTURES = Path(__file__).parents[1] / "fixtures"


@cache
def charges(soh, bms="follows", count=10, first_day=0):
    """The features of daily charges. The SOC `follows` 6 % too far, is `blind` or `absent`; `lfp` has other cells."""
    pack, found = Pack(100, 96, soh, 0, soc_bias=soh / 100 if bms == "blind" else 1.06), []
    for charge in pack.life(count, START_S + first_day * DAY_S, DAY_S, 30, np.random.default_rng(soh)):
        rows = charge.samples
        if bms == "absent":
            rows = replace(rows, columns={name: rows[name] for name in ("voltage_v", "current_a")})
        if bms == "lfp":
            rows = rows.with_columns(voltage_v=96 * np.interp(rows["soc_pct"] / 100, *LFP))
        found += [LoadedCurve().extract(one, VAN, {}) for one in find_charges(rows, VAN)]
    return found


def summary(soh, bms="follows", tested=None, *, guided=False):
    """A pack's summary. `tested` is what its test gave."""
    test = tested and pack_types.SummaryTest(f"test-{soh}", START_S, tested, 2.5 if guided else 0.8, guided)
    profile = PackTypeRuntime().profile(charges(soh, bms), VAN)
    return asdict(pack_types.Summary(1, "van", 100, 96, "nmc", START_S, test, profile))


def fleet(bms="follows", tested=(96, 86), untested=(93, 90, 82)):
    """Summaries, each under its pack's SOH."""
    return {str(soh): summary(soh, bms, soh if soh in tested else None) for soh in (*tested, *untested)}


def learn(summaries):
    return pack_types.learn(PLUGINS, "van", summaries)


def read(bundle, features, battery=VAN):
    """The type's answer to the last of these charges."""
    estimator, state = PLUGINS.load_model(bundle), {}
    return [estimator.estimate(one, battery, state) for one in features][-1]


if __name__ == "__main__":
    learn(fleet()).bundle.write(FIXTURES / "pack-type-1")
    (FIXTURES / "summaries-1.json").write_text(json.dumps(fleet()) + "\n")
