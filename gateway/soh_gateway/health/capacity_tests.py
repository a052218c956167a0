"""Which entered capacity tests are believable."""

from soh_gateway.api.errors import InputError
from soh_gateway.api.values import Battery, Calibration

# Assumed limits.
LOWEST_SOH, HIGHEST_SOH = 12.0, 130.0  # a slipped decimal point lands outside
SURPRISING_SOH, SURPRISING_FALL = 50.0, 25.0
RANGES = {"uncertainty_percent": (0.05, 25), "temperature_c": (-40, 80), "c_rate": (0.001, 20)}  # assumed
CLEARABLE = (*RANGES, "note")  # in a correction
CONFIRM_IT = 'If it is right, enter it again with --confirm, or "confirm": true over MQTT'


def check_calibration(calibration: Calibration, battery: Battery) -> None:
    """Raises InputError for a value that no test of this battery can have given."""
    soh = calibration.estimate(battery).soh_percent
    if not LOWEST_SOH <= soh <= HIGHEST_SOH:
        raise InputError(
            f"{_as_share(calibration, battery)}, which is implausible: a capacity must lie between "
            f"{LOWEST_SOH:.0f} and {HIGHEST_SOH:.0f} %. Check that it is in Ah, and that nominal_ah is right"
        )
    for name, (low, high) in RANGES.items():
        value = getattr(calibration, name)
        if value is not None and not low <= value <= high:
            raise InputError(f"{name} is {value:g}, but must lie between {low} and {high}")


def check_not_surprising(calibration: Calibration, battery: Battery, present_soh: float | None) -> None:
    """Raises InputError for a capacity so low that kWh, or a partial test, is the likelier cause."""
    soh = calibration.estimate(battery).soh_percent
    if soh < SURPRISING_SOH and (present_soh is None or present_soh - soh > SURPRISING_FALL):
        raise InputError(
            f"{_as_share(calibration, battery)}, which is implausible: nothing so far points to so great a "
            f"loss. Check that it is in Ah, not kWh, and from a full test. {CONFIRM_IT}"
        )


def _as_share(calibration: Calibration, battery: Battery) -> str:
    soh = calibration.estimate(battery).soh_percent
    return f"capacity_ah {calibration.capacity_ah:g} is {soh:.4g} % of the nominal {battery.nominal_ah:g} Ah"
