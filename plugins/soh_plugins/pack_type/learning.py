"""Learns a type from its packs' profiles, finds those that do not belong, and says whose test would teach most."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from statistics import median
from typing import NamedTuple

import numpy as np

from soh_gateway import Z_90, Floats, State
from soh_plugins.pack_type import ageing_curve
from soh_plugins.pack_type.ageing_curve import AgeingCurve, Points
from soh_plugins.pack_type.model import Reading, TypeModel
from soh_plugins.pack_type.profile import Profile
from soh_plugins.pack_type.soc_map import GAIN_SD, SocMap, Tested

# All of these are assumed.
TEACHERS = 40  # untested packs that shape the curve; more would only make it too sure
UNTESTED_SD, FIRST_BELOW, ROUNDS = 0.1, 0.15, 2  # how far an untested pack may slide as it teaches, and from where
FOLDS = 8  # each test is judged by a type that was learnt without its fold
SUSPECT = 0.6  # the strangeness from which a pack is looked at more closely
WRONG_SDS, CLEARLY_WORSE = 3.0, 1.5
GUIDED_SHARED = 0.5  # the part of their variance that guided tests have in common
ENOUGH_TESTS = 2
PLAUSIBLE = (0.2, 1.3)
NEXT_TEST_SD = 0.009  # of the capacity: a workshop's usual uncertainty


class Test(NamedTuple):
    """A measured capacity and its standard deviation, as shares of the rating. The pack counted a `guided` one."""

    id: str
    capacity: float
    sd: float
    guided: bool = False


@dataclass(frozen=True)
class Pack:
    """One of a type's packs."""

    profile: Profile
    test: Test | None


Packs = Mapping[str, Pack]


def learn(packs: Packs) -> State:
    """The type as `model` if a test is left, and the rows of `left_out` and `ranking`. The order of `packs` counts."""
    packs, left_out = dict(packs), []
    while strangers := _strangers(packs):
        left_out += [{"name": name, "code": "other_type", "reason": reason} for name, reason in strangers.items()]
        packs = {name: pack for name, pack in packs.items() if name not in strangers}
    while wrong := _wrong_tests(packs):
        for name, (test, reason) in wrong.items():
            left_out.append({"name": name, "code": "wrong_test", "reason": reason, "test": test.id})
            packs[name] = replace(packs[name], test=None)
    packs = _without_needless(packs)
    model, guided = _judged(packs)[0], [pack.test.guided for pack in packs.values() if pack.test]
    saved = model.saved() | {"packs": len(packs), "tests": len(guided), "guided_tests": sum(guided)} if guided else None
    return {"model": saved, "left_out": left_out, "ranking": _ranking(model, packs)}


def _without_needless(packs: Packs) -> dict[str, Pack]:
    """Guided tests add only their common error to a few tests by a workshop."""
    is_enough = sum(not pack.test.guided for pack in packs.values() if pack.test) >= ENOUGH_TESTS
    needless = {name for name, pack in packs.items() if is_enough and pack.test and pack.test.guided}
    return {name: replace(pack, test=None) if name in needless else pack for name, pack in packs.items()}


def _fit(packs: Packs, rounds: int = ROUNDS) -> tuple[TypeModel, dict[str, TypeModel]]:
    """The type, and for each pack that has shaped its curve, the type without that pack's part in it."""
    profiles = [pack.profile for pack in packs.values()]
    guided = sum(pack.test.guided for pack in packs.values() if pack.test)
    tests = {name: _tested(pack.profile, pack.test, guided) for name, pack in packs.items() if pack.test}
    untested = [name for name in packs if name not in tests]
    teachers = untested[:: math.ceil(len(untested) / TEACHERS) or 1]
    soc, full_v = SocMap.learn(profiles, list(tests.values())), float(np.quantile([p.top_v for p in profiles], 0.8))
    points = {name: Points(packs[name].profile, full_v) for name in (*tests, *teachers)}
    known = {name: (max(size, points[name].depth - 0.02), size * sd) for name, (_, size, sd) in tests.items()}
    first = known or {name: (points[name].depth + FIRST_BELOW, UNTESTED_SD) for name in teachers}
    prior = total = ageing_curve.prior(profiles)
    lessons: dict[str, Floats] = {}

    def without(name: str) -> TypeModel:
        return TypeModel(soc, AgeingCurve.taught(total - lessons.get(name, 0)), full_v)

    for number in range(2 + rounds):
        sizes, values = first, AgeingCurve.taught(total).values
        if number >= 2:
            sizes = known | {name: (without(name).read(packs[name].profile).capacity, UNTESTED_SD) for name in teachers}
        lessons = {name: points[name].lesson(*size, values) for name, size in sizes.items()}
        total = prior + sum(lessons.values())
    return TypeModel(soc, AgeingCurve.taught(total), full_v), {name: without(name) for name in lessons}


def _tested(profile: Profile, test: Test, guided: int) -> Tested:
    """Guided tests all guess alike where empty is, so each counts for less the more there are."""
    shared = 1 + GUIDED_SHARED * (guided - 1) * test.guided
    return Tested(profile, test.capacity, math.hypot(test.sd / test.capacity * math.sqrt(shared), GAIN_SD))


def _judged(packs: Packs) -> tuple[TypeModel, dict[str, Reading]]:
    """The type with its usual misfits, and each pack as the others read it."""
    model, without = _fit(packs)
    readings = {name: without.get(name, model).read(pack.profile) for name, pack in packs.items()}
    if len(packs) > 2:
        curve, soc = (median(misfits) for misfits in list(zip(*readings.values(), strict=True))[-2:])
        model = replace(model, usual_curve_misfit=curve, usual_soc_misfit=soc)
    return model, readings


def _strangers(packs: Packs) -> dict[str, str]:
    """The packs that are furthest from the rest, if they are of another type. Of two, a tested one stays."""
    if len(packs) < 2:
        return {}
    untested = {name: replace(pack, test=None) for name, pack in packs.items()}
    model, readings = _judged(untested)
    found = {name: model.strangeness(reading)[0] for name, reading in readings.items()}
    order = sorted(packs, key=lambda name: (len(packs) == 2 and packs[name].test is not None, -found[name]))
    if not (suspects := [name for name in order[: math.ceil(len(packs) / FOLDS)] if found[name] > SUSPECT]):
        return {}
    # A stranger makes the others fit worse, so it is judged again by a type in which it has no part.
    model = _judged({name: pack for name, pack in untested.items() if name not in suspects})[0]
    verdicts = {name: model.strangeness(model.read(packs[name].profile)) for name in suspects}
    return {name: cause for name, (strangeness, cause) in verdicts.items() if strangeness > 1}


def _wrong_tests(packs: Packs) -> dict[str, tuple[Test, str]]:
    """The tests that the rest of the type contradicts most. Of two that contradict each other, it may be both."""
    tests = {name: pack.test for name, pack in packs.items() if pack.test}
    if absurd := {name: test for name, test in tests.items() if not PLAUSIBLE[0] <= test.capacity <= PLAUSIBLE[1]}:
        return {name: (test, f"{_gives(test)}, which no pack in service has") for name, test in absurd.items()}

    def expected(names: list[str]) -> dict[str, tuple[float, Reading]]:
        others = {name: replace(pack, test=None) if name in names else pack for name, pack in packs.items()}
        model, without = _fit(others, rounds=1)
        readings = {name: without.get(name, model).read(packs[name].profile) for name in names}
        return {
            name: (abs(tests[name].capacity - one.capacity) / math.hypot(one.sd, tests[name].sd), one)
            for name, one in readings.items()
        }

    found: dict[str, tuple[float, Reading]] = {}
    for fold in range(min(FOLDS, len(tests))):
        found |= expected(list(tests)[fold::FOLDS])
    wrong = sorted((name for name in found if found[name][0] > WRONG_SDS), key=lambda name: -found[name][0])
    if len(tests) == 2 and wrong:  # only the packs' own charges can tell which
        (better, _), (worse, name) = sorted((sds, name) for name, (sds, _) in expected(list(tests)).items())
        if worse**2 - better**2 < CLEARLY_WORSE**2:
            rivals = "which contradicts the type's other test. A third test would tell which of them is wrong"
            return {name: (test, f"{_gives(test)}, {rivals}") for name, test in tests.items()}
        wrong = [name]
    return {
        name: (tests[name], f"{_gives(tests[name])}, but its charges show {100 * found[name][1].capacity:.0f} %")
        for name in wrong[: math.ceil(len(tests) / FOLDS)]
    }


def _gives(test: Test) -> str:
    return f"its capacity test gives an SOH of {100 * test.capacity:.1f} %"


def _ranking(model: TypeModel, packs: Packs) -> list[State]:
    """A test narrows another pack's interval as far as they share an error of the SOC's scale or of the curve."""
    if not (untested := {name: pack.profile for name, pack in packs.items() if not pack.test or pack.test.guided}):
        return []
    readings, rows = [model.read(profile) for profile in untested.values()], []
    for profile, (capacity, sd, by_soc, *_) in zip(untested.values(), readings, strict=True):
        scale = model.soc.scale_sd / math.hypot(model.soc.sd(profile), GAIN_SD) if profile.has_soc else 0
        by_curve = model.curve.shared_error(Points(profile, model.full_v), capacity)
        rows.append(np.r_[by_soc * scale, (1 - by_soc) * by_curve * math.sqrt(1 - (GAIN_SD * capacity / sd) ** 2)])
    shared, sds, ranking = np.array(rows), np.array([reading.sd for reading in readings]), []
    for number, name in enumerate(untested):
        correlations = np.where(np.arange(len(sds)) == number, 1, shared @ shared[number])
        after = sds * np.sqrt(1 - correlations**2 / (1 + (NEXT_TEST_SD / sds[number]) ** 2))
        ranking.append({"name": name, "narrows_points": round(200 * Z_90 * float(np.mean(sds - after)), 2)})
    return ranking
