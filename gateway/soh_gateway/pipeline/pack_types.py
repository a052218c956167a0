"""What packs of one type teach each other: a summary of each, and the bundle that is learnt from the summaries.

A fleet's replay, a depot and `fleet learn` all come through here. The method itself is the runtime `pack-type`.
"""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Protocol

import dacite
from sqlite_utils import Database

from soh_gateway.api.bundle import FORMAT, Bundle
from soh_gateway.api.interfaces import Features, State
from soh_gateway.api.times import DAY_S
from soh_gateway.api.values import Battery, Calibration, Declined
from soh_gateway.health.fold import PAIRING_S, UNUSABLE
from soh_gateway.health.guided_test import GuidedTest
from soh_gateway.plugins.registry import Plugins
from soh_gateway.store.events import PackEvents
from soh_gateway.store.history import ChargeRef, History

RUNTIME = "pack-type"
SUMMARY_FORMAT = 1
LARGEST_SUMMARY = 16_384  # bytes of JSON; a usual one has under 2,000

# Assumed values.
CHARGES, REACH_S = 40, 120 * DAY_S  # a summary is of at most so many charges, within this time of the last one
TEST_REACH_S = 60 * DAY_S  # a capacity test needs a charge this near to it
WORKSHOP_FIRST_S = 365 * DAY_S  # a guided test takes the place of a workshop's only if it is so much newer


class Learner(Protocol):
    """What the runtime `pack-type` offers beside loading a bundle."""

    feature: str

    def profile(self, charges: Iterable[Features], battery: Battery) -> State | None:
        """What these charges show of the pack, as JSON."""

    def check(self, profile: State) -> None:
        """Raises ValueError unless `profile` could have given this."""

    def learn(self, summaries: Mapping[str, State]) -> State:
        """The type as `model`, if a test is left, and the rows of `left_out` and `ranking`."""


@dataclass(frozen=True)
class SummaryTest:
    """The capacity test that a summary's charges lie around. It is `guided` if the pack's own sensor counted it."""

    id: str
    time_s: float
    soh_percent: float
    sd_points: float
    guided: bool


@dataclass(frozen=True)
class Summary:
    """What a pack tells its type. `time_s` is the end of the last charge in it, and `profile` is the runtime's."""

    format: int
    pack_type: str
    nominal_ah: float
    cells_in_series: int | None
    chemistry: str | None
    time_s: float
    test: SummaryTest | None
    profile: dict[str, Any]


@dataclass(frozen=True)
class LeftOut:
    """A pack that taught nothing or, with `test`, only the id of its test. `code` is for programs.

    The codes are `bad_summary`, `other_type` and `wrong_test`.
    """

    name: str
    code: str
    reason: str
    test: str | None = None


@dataclass(frozen=True)
class Rank:
    """By how much a test of this pack would narrow the 90 % intervals of the type's untested packs, on average."""

    name: str
    narrows_points: float


@dataclass(frozen=True)
class Learnt:
    """The type's bundle, or None while it has no usable test. `ranking` has the most useful test first."""

    bundle: Bundle | None = None
    left_out: list[LeftOut] = field(default_factory=list)
    ranking: list[Rank] = field(default_factory=list)


def is_type_bundle(card: Mapping[str, Any]) -> bool:
    """Whether this is the card of a pack type's bundle, which is used beside a trained model and not in its place."""
    return bool(card["runtime"] == RUNTIME)


def summarise(db: Database, plugins: Plugins, battery: Battery) -> State | None:
    """The summary of the present pack as JSON, or None if it has no type or too few charges. Nothing is written.

    It is made of the charges around the latest test that has any, or else of the latest. No bundle has a part in it.
    """
    if not battery.pack_type:
        return None
    history, bank = History(db, battery.id), PackEvents(db, battery.id).bank(battery.nominal_ah)
    learner: Learner = plugins.get("runtime", RUNTIME)
    feature, since_s = plugins.get("feature", learner.feature), max(history.replaced_s(), default=-math.inf)
    charges = [ref for ref in history.charges(analysed=True) if ref.time_s > since_s]

    def summary(refs: list[ChargeRef], test: SummaryTest | None) -> State | None:
        refs = [ref for ref in refs[-CHARGES:] if ref.time_s >= refs[-1].time_s - REACH_S]
        if not refs or (test and abs(refs[-1].time_s - test.time_s) > TEST_REACH_S):
            return None
        usable = (bank.whole_charge(history.load(ref.session)) for ref in refs if not history.declined(ref, UNUSABLE))
        extracted = (feature.extract(charge, battery, {}) for charge in usable)
        if not (profile := learner.profile((one for one in extracted if not isinstance(one, Declined)), battery)):
            return None
        kind = battery.pack_type or "", battery.nominal_ah, battery.cells_in_series, battery.chemistry
        return asdict(Summary(SUMMARY_FORMAT, *kind, refs[-1].time_s, test, profile))

    tests = [bank.whole_test(test) for test in history.calibrations(analysed=True) if test.time_s >= since_s]
    guided = history.guided_test()
    for test in filter(None, (_latest_test(tests[:count], guided, battery) for count in range(len(tests), -1, -1))):
        for after_s in (PAIRING_S, TEST_REACH_S):
            if found := summary([ref for ref in charges if ref.time_s <= test.time_s + after_s], test):
                return found
    return summary(charges, None)


def _latest_test(entered: list[Calibration], guided: GuidedTest, battery: Battery) -> SummaryTest | None:
    if guided.passed and guided.passed_s and not (entered and guided.passed_s < entered[-1].time_s + WORKSHOP_FIRST_S):
        return SummaryTest(guided.passed[0], guided.passed_s, *guided.passed[1:], guided=True)
    if not entered:
        return None
    measured = entered[-1].estimate(battery)
    return SummaryTest(entered[-1].id, entered[-1].time_s, measured.soh_percent, measured.sd_points, guided=False)


def learn(plugins: Plugins, pack_type: str, summaries: Mapping[str, Any]) -> Learnt:
    """Learns a type from its packs' summaries, by any names. They may be any JSON, and their order does not matter.

    The same summaries give the same bundle. Its card has `pack_type`, and counts `packs`, `tests` and `guided_tests`.
    """
    learner: Learner = plugins.get("runtime", RUNTIME)
    sound, left_out = {}, []
    for name in sorted(summaries):
        try:
            sound[name] = _checked(summaries[name], pack_type, learner)
        except (ValueError, TypeError, OverflowError, RecursionError, dacite.DaciteError) as error:
            left_out.append(LeftOut(name, "bad_summary", f"its summary cannot be used: {str(error)[:200]}"))
    if not sound:
        return Learnt(left_out=left_out)
    kinds = {name: _kind(summary) for name, summary in sound.items()}
    usual = Counter(sorted(kinds.values())).most_common(1)[0][0]
    for name in [name for name in sound if kinds[name] != usual]:
        left_out.append(LeftOut(name, "other_type", f"it is listed with {kinds[name]}, and the type with {usual}"))
        del sound[name]
    # In the order of their content, so that the bundle does not depend on what the packs are called.
    ordered = sorted(sound.items(), key=lambda item: json.dumps(item[1].profile, sort_keys=True))
    found = learner.learn({name: asdict(summary) for name, summary in ordered})
    left_out = sorted([*left_out, *(LeftOut(**row) for row in found["left_out"])], key=lambda one: one.name)
    ranking = sorted((Rank(**row) for row in found["ranking"]), key=lambda one: (-one.narrows_points, one.name))
    return Learnt(found["model"] and _bundle(found["model"], ordered[0][1]), left_out, ranking)


def _checked(payload: Any, pack_type: str, learner: Learner) -> Summary:
    if not isinstance(payload, dict) or payload.get("format") != SUMMARY_FORMAT:
        raise ValueError(f"this version reads format {SUMMARY_FORMAT} only")
    if len(json.dumps(payload, allow_nan=False)) > LARGEST_SUMMARY:
        raise ValueError(f"it is larger than {LARGEST_SUMMARY} bytes")
    summary = dacite.from_dict(Summary, payload)
    if summary.pack_type != pack_type:
        raise ValueError(f"it is of the type {summary.pack_type!r}")
    if not 0 < summary.nominal_ah <= 1e6 or not 0 < (summary.cells_in_series or 1) <= 1000:
        raise ValueError("no pack has such a rating or so many cells")
    if (test := summary.test) and not (0 < test.soh_percent < 1e9 and 0 <= test.sd_points < 1e9):
        raise ValueError("its test has no possible result")
    learner.check(summary.profile)
    return summary


def _kind(summary: Summary) -> str:
    cells = f"{summary.cells_in_series or 'an unknown number of'} cells"
    return f"{summary.nominal_ah:g} Ah and {cells} of {(summary.chemistry or 'unknown')[:20]} chemistry"


def _bundle(model: State, member: Summary) -> Bundle:
    card = {
        "format": FORMAT,
        "method": RUNTIME,
        "runtime": RUNTIME,
        "pack_type": member.pack_type,
        "packs": model["packs"],
        "tests": model["tests"],
        "guided_tests": model["guided_tests"],
        "domain": {
            "nominal_ah": float(member.nominal_ah),
            "cells_in_series": member.cells_in_series,
            "chemistry": member.chemistry,
        },
    }
    files = {"type.json": json.dumps(model, sort_keys=True, allow_nan=False).encode()}
    return Bundle(card | {"sha256": {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}}, files)
