"""What some frames say of a pack: its protocol, its values, and whether its settings fit them."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from soh_gateway.api.frames import Frames
from soh_gateway.api.interfaces import Protocol
from soh_gateway.api.samples import NO_SAMPLES, POSSIBLE, Samples
from soh_gateway.api.values import Battery
from soh_gateway.can.recognition import recognise
from soh_gateway.can.sampler import Sampler
from soh_gateway.doctor import Check
from soh_gateway.sessions.plausibility import SPOILING, foreseen_excess, verdicts

_UNKNOWN = "Check that this is the battery's own bus. Any other BMS can be described by its DBC file; see the manual"


@dataclass(frozen=True)
class HeardPack:
    """A pack as its frames show it. `protocol` is the one that reads it, if any does."""

    checks: list[Check]
    protocol: Protocol | None = None
    samples: Samples = NO_SAMPLES
    identity: Mapping[str, str] = field(default_factory=dict)


def examine(frames: Frames, named: Protocol | None, known: Collection[Protocol], battery: Battery | None) -> HeardPack:
    """Decodes and checks the frames. `named` and `battery` are what is configured, if anything is."""
    fitting = recognise(frames, known)
    names = " or ".join(protocol.name for protocol in fitting)
    if named is None and len(fitting) != 1:
        if fitting:
            return HeardPack([Check("protocol", "fault", f"the frames could be {names}", "Name it with --protocol")])
        ids = len(set(frames.can_id.tolist()))
        return HeardPack([Check("protocol", "fault", f"no known protocol fits these {ids} identifiers", _UNKNOWN)])
    protocol = named or fitting[0]
    sampler = Sampler(protocol)
    samples = sampler.feed(frames)
    other = f'Set protocol = "{fitting[0].name}"' if fitting else _UNKNOWN
    is_recognised = protocol.name in {one.name for one in fitting}
    if not is_recognised and not np.isfinite(samples["voltage_v"] + samples["current_a"]).any():
        return HeardPack([Check("protocol", "fault", f"{protocol.name} finds no voltage and current here", other)])
    rivals = {one.name for one in known} - {one.name for one in fitting}
    if fitting and protocol.name in rivals:
        verdict = Check("protocol", "fault", f"it is set to {protocol.name}, but the frames look like {names}", other)
    else:
        verdict = Check("protocol", "ok", protocol.name + ("" if named else ", recognised from the frames"))
    checks = [verdict, *_values(samples, sampler.identity())]
    if battery:
        checks += _settings(samples, battery)
    if _is_asked(frames, protocol):
        fix = "If that device will not stay on the bus, add [battery.poll]"
        checks.append(Check("polling", "warning", "the pack answers another device's requests", fix))
    return HeardPack(checks, protocol, samples, sampler.identity())


def _settings(samples: Samples, battery: Battery) -> Iterator[Check]:
    found = {kind: finding for kind, finding in verdicts(samples, battery).items() if finding}
    is_explained = any(finding.setting in ("nominal_ah", "current_a") for finding in found.values())
    if not is_explained and (excess := foreseen_excess(samples, battery)):
        found["excess"] = excess
    for kind, finding in found.items():
        yield Check(
            "settings", "fault" if kind in SPOILING else "warning", f"{finding.setting} does not fit", finding.message
        )


def _is_asked(frames: Frames, protocol: Protocol) -> bool:
    requests = [poll.can_id for poll in protocol.polls]
    replies = [poll.isotp_reply_id for poll in protocol.polls if poll.isotp_reply_id]
    return bool(np.isin(frames.can_id, requests + replies).any())


def _values(samples: Samples, identity: Mapping[str, str]) -> Iterator[Check]:
    latest = [f"{name} {samples.known(name)[-1]:g}" for name in POSSIBLE if len(samples.known(name))]
    yield Check("values", "ok", ", ".join(latest))
    if identity:
        yield Check("identity", "ok", ", ".join(f"{name} {text}" for name, text in identity.items()))
    if not len(samples.known("voltage_v")):
        yield Check("values", "warning", "the BMS gives its voltage as unavailable", "Try again while current flows")
    if not len(samples.known("soc_pct")):
        fix = "Without one, SOH needs a capacity test or a model of these cells"
        yield Check("values", "warning", "no SOC was heard", fix)
