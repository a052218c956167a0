"""Runs the checks that fit a plugin, and reports every one that it fails."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from soh_gateway.api.charge import Charge
from soh_gateway.api.frames import Frames
from soh_gateway.api.interfaces import Estimator, Feature, Protocol
from soh_gateway.api.values import Battery
from soh_gateway.conformance import estimators, features, protocols
from soh_gateway.conformance.charges import PACK, cases
from soh_gateway.plugins.registry import Plugins

T = TypeVar("T")


def check_plugin(
    plugin: Feature | Estimator | Protocol,
    *,
    parameters: Mapping[str, Any] | None = None,
    feature: Feature | None = None,
    battery: Battery = PACK,
    charges: Sequence[Charge] = (),
    frames: Frames | None = None,
) -> None:
    """Raises AssertionError, with a line for each check that the plugin fails.

    A feature is called with `parameters`. An estimator gets its input from `feature`, or else from the installed
    one that it names. Both see simulated charges of `battery`, or `charges` of it if those are given. A protocol
    sees random frames, its own encoding of a charge, and `frames`.
    """
    if isinstance(plugin, Feature):
        faults = _faults(features.CHECKS, features.FeatureUnderTest(plugin, parameters or {}, cases(battery, charges)))
    elif isinstance(plugin, Estimator):
        source = feature or Plugins().get("feature", plugin.feature)
        faults = _faults(estimators.CHECKS, estimators.EstimatorUnderTest(plugin, source, cases(battery, charges)))
    elif isinstance(plugin, Protocol):
        faults = _faults(protocols.CHECKS, protocols.ProtocolUnderTest(plugin, frames))
    else:
        raise TypeError(f"{plugin!r} is not an instance of Feature, Estimator or Protocol")
    if not isinstance(name := getattr(plugin, "name", None), str) or not name:
        faults["named"] = AssertionError("it has no name")
    if faults:
        lines = (f"\n  {check}: {fault}" for check, fault in faults.items())
        raise AssertionError(f"{name or type(plugin).__name__} fails:{''.join(lines)}") from next(iter(faults.values()))


def _faults(checks: Sequence[Callable[[T], None]], subject: T) -> dict[str, Exception]:
    """The first two checks are that the plugin runs and keeps its types. The others count on that."""
    faults: dict[str, Exception] = {}
    for number, check in enumerate(checks):
        try:
            check(subject)
        except AssertionError as fault:
            faults[check.__name__] = fault
        except Exception as error:
            faults[check.__name__] = AssertionError(f"it raised {error!r} {' '.join(getattr(error, '__notes__', ()))}")
            faults[check.__name__].__cause__ = error
        if faults and number < 2:
            break
    return faults
