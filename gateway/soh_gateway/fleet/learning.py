"""Learns each pack type from the summaries that a broker holds."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING

from soh_gateway.fleet.retained import RetainedMessages, plain
from soh_gateway.messages.payloads import Fields
from soh_gateway.plugins.registry import Plugins

if TYPE_CHECKING:
    from soh_gateway.pipeline.pack_types import Learnt


def summaries_by_type(messages: RetainedMessages) -> dict[str, dict[str, Fields]]:
    """By type and by `gateway/battery`, without those of a battery that its gateway no longer lists with that type."""
    found: dict[str, dict[str, Fields]] = defaultdict(dict)
    for gateway, known in messages.gateways.items():
        types = known.pack_types()
        for battery, message in known.summaries.items():
            if message["pack_type"] == types.get(battery):
                found[message["pack_type"]][f"{gateway}/{battery}"] = message["summary"]
    return dict(sorted(found.items()))


def has_taken_an_order(messages: RetainedMessages, pack_type: str) -> bool:
    """Whether a gateway says that this type has had a rollout."""
    reports = (report for known in messages.gateways.values() for report in known.bundles.values())
    return any(report["pack_type"] == pack_type and report["order"] for report in reports)


def add_test_ranking(rows: list[Fields], messages: RetainedMessages, plugins: Plugins) -> None:
    """Gives each row its place in the ranking of tests, and says which packs are left out of their type."""
    by_name = {f"{row['gateway']}/{row['battery']}": row for row in rows}
    for pack_type, summaries in summaries_by_type(messages).items():
        from soh_gateway.pipeline.pack_types import learn  # slow to import, and most fleets share no summary

        add_learnt(by_name, pack_type, learn(plugins, pack_type, summaries))


def add_learnt(rows: Mapping[str, Fields], pack_type: str, learnt: "Learnt") -> None:
    """The same for one type, with the rows under the names that it was learnt by."""
    for place, one in enumerate(learnt.ranking, 1):
        rows[one.name].update(pack_type=pack_type, test_rank=place, test_narrows_points=one.narrows_points)
    for out in learnt.left_out:
        note = {"kind": "left_out_of_type", "message": plain(f"left out of {pack_type}: {out.reason}")}
        rows[out.name]["attention"].append(note)
