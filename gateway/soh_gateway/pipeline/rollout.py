"""A gateway's side of a rollout: it checks orders, fetches and tries their bundles, and says what each battery runs.

A battery's last `bundle` message is also the record of the last order that it took. It is queued in the transaction
that changes the installs, so after a kill the retained order only has to come again.
"""

import json
import logging
import subprocess
from collections import deque
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from soh_gateway.api.bundle import CARD, Bundle
from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.api.values import Message
from soh_gateway.config import BatteryConfig
from soh_gateway.messages.orders import Order, Release, chunk_topic, order_topic, read_chunk, read_order
from soh_gateway.messages.topics import PREFIX, topic
from soh_gateway.pipeline.backtest import try_models
from soh_gateway.pipeline.commands import LONGEST_ERROR
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.models import methods_in_use, methods_with
from soh_gateway.pipeline.steps import Steps, plugin_work
from soh_gateway.signatures import is_signed_apart
from soh_gateway.store.audit import note_command
from soh_gateway.store.database import transaction
from soh_gateway.store.installs import LEARNT_HERE, Installs, type_install_name

MOST_WAITING = 20  # orders; the retained one comes last
UNSETTLED = ("fetching", "damaged")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Report:
    """The body of a `bundle` message."""

    pack_type: str
    in_use: str | None = None
    order: str | None = None
    offered: str | None = None
    state: str = "none"
    reason: str | None = None


class Rollout:
    """Give it messages with `receive`, and run its `steps`. `wanted` is the topic of the chunk that it waits for."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway, self._db, self._id = gateway, gateway.db, gateway.config.gateway
        self._keys = gateway.config.fleet.keys
        self._entries = {entry.battery.id: entry for entry in gateway.config.batteries}
        types = {entry.battery.pack_type for entry in self._entries.values() if self._keys}
        self._types = {f"{PREFIX}/{order_topic(name)}": name for name in types if name}
        self.topics = tuple(sorted(self._types))
        self.wanted: str | None = None
        self._waiting: deque[tuple[str, bytes]] = deque(maxlen=MOST_WAITING)
        self._orders: dict[str, Order] = {}  # those that are checked, by type
        self._refusals: dict[str, str] = {}  # of each type's last order
        self._chunks: dict[str, bytes | None] = {}  # None for one that came damaged
        self._reports: dict[str, Report] = {}
        for name in self._entries:
            if last := gateway.outbox.last_retained(name, "bundle"):
                self._reports[name] = Report(**{key: last[key] for key in asdict(Report(""))})
        self._has_started = False

    def receive(self, name: str, payload: bytes) -> bool:
        """Takes an order or a chunk. Returns whether the topic is one of these."""
        if name in self._types and payload:
            self._waiting.append((self._types[name], payload))
        elif name in self._types:
            self._refusals.pop(self._types[name], None)
        elif name == self.wanted and payload:
            checksum = name.rpartition("/")[2]
            self._chunks[checksum] = self._chunks.get(checksum) or read_chunk(payload, checksum)
        return name in self._types or name == self.wanted

    def problems(self) -> list[tuple[str, str]]:
        """Why the last order of a type was refused."""
        return [("order_refused", text) for text in self._refusals.values()]

    def steps(self, now_s: float) -> Steps[bool]:
        """Deals with one order, or with one battery's new bundle. Returns whether there may be more to do now."""
        if not self._has_started:
            self._follow_configuration(now_s)
            self._has_started = True
        if self._waiting:
            yield from self._take_order(*(first := self._waiting[0]), now_s)
            if self._waiting[0] is first:  # only now, so that a full disk does not lose it
                self._waiting.popleft()
            return True
        missing = {}
        for entry, report, release in self._unsettled():
            if not (checksum := next((one for one in release.chunks if not self._chunks.get(one)), None)):
                yield from self._try(entry, report, release, now_s)
                return True
            is_damaged = checksum in self._chunks
            missing[f"{PREFIX}/{chunk_topic(report.pack_type, checksum)}"] = is_damaged
            if is_damaged and report.state != "damaged":
                reason = "a chunk at the broker does not match its checksum. Roll the bundle out again"
                self._change(entry, replace(report, state="damaged", reason=reason), now_s)
        self.wanted = min(missing, key=missing.__getitem__, default=None)  # a damaged one holds up no other type
        if not missing:
            self._chunks.clear()
        return False

    def report_installs(self, now_s: float) -> None:
        """Publishes what has been installed or rolled back in another way."""
        for name, report in list(self._reports.items()):
            if report.in_use != Installs(self._db, name).name_in_use():
                self._change(self._entries[name], report, now_s)

    def _follow_configuration(self, now_s: float) -> None:
        """A battery whose type has changed must not keep the bundles of the old one."""
        for name, entry in self._entries.items():
            pack_type, last = entry.battery.pack_type, self._reports.get(name)
            if pack_type != (last and last.pack_type):
                self._change(entry, Report(pack_type) if pack_type else None, now_s, keep=[])

    def _take_order(self, pack_type: str, payload: bytes, now_s: float) -> Steps[None]:
        reports = {name: one for name, one in self._reports.items() if one.pack_type == pack_type}
        try:
            order = yield from self._checked(pack_type, payload, max(one.order or "" for one in reports.values()))
        except InputError as error:
            if self._refusals.get(pack_type) != (text := f"an order for {pack_type} was refused: {error}"):
                self._audit(pack_type, payload, text, now_s)
                self._refusals[pack_type] = text
            return
        if behind := {name: one for name, one in reports.items() if one.order != order.issued}:
            self._audit(pack_type, payload, None, now_s)
        for name, report in behind.items():
            versions = [release.version for release in order.releases_for(self._id, name)]
            report = replace(report, order=order.issued, offered=None, state="none", reason=None)
            if versions:
                has_it = any(one.version == versions[0] for one in Installs(self._db, name).standing())
                report = replace(report, offered=versions[0], state="installed" if has_it else "fetching")
            self._change(self._entries[name], report, now_s, keep=[*versions, LEARNT_HERE])
            yield lambda: None  # a depot has many, and the main loop must go on
        self._orders[pack_type] = order
        self._refusals.pop(pack_type, None)
        needed = {checksum for _, _, release in self._unsettled() for checksum in release.chunks}
        self._chunks = {checksum: piece for checksum, piece in self._chunks.items() if piece and checksum in needed}

    def _checked(self, pack_type: str, payload: bytes, last_issued: str) -> Steps[Order]:
        came = read_order(payload, pack_type)
        if came.order == self._orders.get(pack_type):  # it comes again at each connect
            return came.order
        try:
            is_signed = yield from plugin_work(partial(is_signed_apart, came.signed, came.signatures, self._keys))
        except (OSError, subprocess.SubprocessError) as error:
            raise InputError(f"its signature could not be checked: {error}") from None
        if not is_signed:
            raise InputError("it is not signed by one of the keys in [fleet]")
        if came.order.issued < last_issued or (came.order.issued == last_issued and pack_type in self._orders):
            raise InputError(f"it is not newer than the order of {last_issued}")
        return came.order

    def _audit(self, pack_type: str, payload: bytes, error: str | None, now_s: float) -> None:
        with transaction(self._db):
            note_command(self._db, now_s, f"mqtt {PREFIX}/{order_topic(pack_type)}", payload, error)

    def _unsettled(self) -> Iterator[tuple[BatteryConfig, Report, Release]]:
        for name, report in list(self._reports.items()):
            order = self._orders.get(report.pack_type)
            if report.state in UNSETTLED and order and order.issued == report.order:
                yield from (
                    (self._entries[name], report, one) for one in order.releases if one.version == report.offered
                )

    def _try(self, entry: BatteryConfig, report: Report, release: Release, now_s: float) -> Steps[None]:
        """Installs a bundle, unless its trial on the battery's history speaks against it."""
        name = type_install_name(report.pack_type, release.version)
        files = {file: b"".join(self._chunks[one] or b"" for one in sums) for file, sums in release.files.items()}
        try:
            bundle = yield from plugin_work(partial(_bundle, files))
            methods = yield from plugin_work(partial(methods_with, self._gateway.plugins, entry, name, bundle))
            trial = yield from try_models(self._db, entry.battery, methods)
            objection = trial.objection(name, entry.battery)
        except GatewayError as error:
            objection = str(error)[:LONGEST_ERROR]
        if objection:
            self._change(entry, replace(report, state="refused", reason=objection), now_s)
        else:
            self._change(entry, replace(report, state="installed", reason=None), now_s, add=(name, bundle))
        log.info("%s: %s is %s", entry.battery.id, name, f"refused: {objection}" if objection else "installed")

    def _change(
        self,
        entry: BatteryConfig,
        report: Report | None,
        now_s: float,
        *,
        keep: list[str] | None = None,
        add: tuple[str, Bundle] | None = None,
    ) -> None:
        """Rolls back the type's versions that are not to `keep`, installs one, and publishes the report."""
        gateway, battery = self._gateway, entry.battery.id
        installs = Installs(self._db, battery)
        before = installs.name_in_use()
        with transaction(self._db):
            for install in installs.standing() if keep is not None else ():
                if install.version and install.version not in (keep or ()):
                    installs.roll_back(install)
            if add:
                installs.add(*add, now_s)
            in_use = installs.name_in_use()
            if report:
                report = replace(report, in_use=in_use)
                gateway.outbox.post(self._id, battery, "bundle", now_s, asdict(report))
            else:
                gateway.outbox.add(Message(topic(self._id, battery, "bundle"), None, retained=True))
        self._reports.pop(battery, None)
        if report:
            self._reports[battery] = report
        if add or in_use != before:
            gateway.updaters[battery].use(methods_in_use(self._db, gateway.plugins, entry))
            gateway.has_news = True


def _bundle(files: dict[str, bytes]) -> Bundle:
    """Goes through a folder, so that it gets all the checks of a bundle that is installed by hand."""
    try:
        with TemporaryDirectory() as folder:
            Bundle(json.loads(files.pop(CARD)), files).write(Path(folder))
            return Bundle.read(Path(folder))
    except (OSError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"the bundle cannot be unpacked ({error!r})") from None
