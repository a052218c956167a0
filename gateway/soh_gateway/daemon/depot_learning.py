"""The owner of a depot's vehicles learns their types from their own summaries, and installs the bundles for them."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from soh_gateway.api.bundle import Bundle
from soh_gateway.api.errors import GatewayError
from soh_gateway.api.formatting import digest
from soh_gateway.api.interfaces import State
from soh_gateway.api.times import DAY_S
from soh_gateway.api.values import Declined
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.pack_types import Learnt, learn
from soh_gateway.pipeline.steps import Steps, plugin_work
from soh_gateway.pipeline.type_bundles import TypeBundles
from soh_gateway.store.installs import LEARNT_HERE, Installs, is_learnt_here, type_install_name

RENEW_S = 30 * DAY_S  # assumed: seldom, as each new bundle has every vehicle's history recomputed
LONGEST_S = 600


class DepotLearning:
    """Learns again after a test, when the vehicles have doubled, and once a month. A bundle's name stands for these."""

    def __init__(self, gateway: Gateway, bundles: TypeBundles) -> None:
        self._gateway, self._bundles = gateway, bundles
        self._vehicles = {entry.battery.id for entry in gateway.config.batteries if entry.is_vehicle}
        self._learnt: dict[str, tuple[str, Bundle | None]] = {}  # by type, with its name
        self._tried: dict[str, str | None] = {}  # the name that each vehicle was last offered

    def steps(self, summaries: Mapping[str, State], now_s: float) -> Steps[bool]:
        """Brings one vehicle up to date, if any is behind, and returns whether one was."""
        by_type: dict[str, dict[str, State]] = defaultdict(dict)
        for vehicle in self._vehicles & summaries.keys() if self._gateway.config.fleet.learn_here else ():
            by_type[summaries[vehicle]["pack_type"]][vehicle] = summaries[vehicle]
        names = {pack_type: _name(pack_type, members) for pack_type, members in by_type.items()}
        for vehicle, report in self._bundles.reports.items():
            in_use = report.in_use.get("type")
            if vehicle not in self._vehicles or (in_use and not is_learnt_here(in_use)):
                self._tried.pop(vehicle, None)  # the fleet's bundle, or one installed by hand, goes first
                continue
            name = names[report.pack_type] if vehicle in by_type.get(report.pack_type, ()) else None
            if name == in_use or (name and name == self._tried.get(vehicle)):
                continue
            add = None
            if name and (bundle := (yield from self._bundle(report.pack_type, name, by_type[report.pack_type], now_s))):
                add = None if (yield from self._bundles.objection(vehicle, name, bundle)) else (name, bundle)
            self._bundles.change(vehicle, report, now_s, drop=lambda install: install.is_learnt_here, add=add)
            self._tried[vehicle] = name
            return True
        return False

    def _bundle(self, pack_type: str, name: str, members: Mapping[str, State], now_s: float) -> Steps[Bundle | None]:
        """After a restart, that of a vehicle which has it already, so that one name is one bundle."""
        gateway = self._gateway
        if self._learnt.get(pack_type, ("",))[0] == name:
            return self._learnt[pack_type][1]
        for installs in (Installs(gateway.db, vehicle) for vehicle in members):
            if install := next((one for one in installs.stack() if one.name == name), None):
                with suppress(GatewayError):  # a recovery has lost its file
                    return installs.bundle(install)
        work = partial(learn, gateway.plugins, pack_type, members)
        found = yield from plugin_work(partial(gateway.guard.call, "the learning of a pack type", work, LONGEST_S))
        learnt = Learnt() if isinstance(found, Declined) else found
        for one in learnt.left_out:
            alert = {"kind": "left_out_of_type", "message": f"It was left out of {pack_type}: {one.reason}"}
            gateway.outbox.post(gateway.config.gateway, one.name, "alert", now_s, alert)
        self._learnt[pack_type] = name, learnt.bundle
        return learnt.bundle


def _name(pack_type: str, members: Mapping[str, State]) -> str | None:
    """None while there is no test to share, or nobody to share it with."""
    tests = sorted((vehicle, one["test"]) for vehicle, one in members.items() if one["test"])
    month = max(one["time_s"] for one in members.values()) // RENEW_S
    version = LEARNT_HERE + digest([tests, len(members).bit_length(), month])[:8]
    return type_install_name(pack_type, version) if tests and len(members) > 1 else None
