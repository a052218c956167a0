"""What a pack's recent charges show, in a form that packs of one type can compare.

Charge is in shares of the nominal capacity, by the pack's own sensor. Volts are those of `loaded-curve`.
"""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from soh_gateway import Floats, State

BANDS = 20  # of SOC, 5 points each
POINTS = 20  # of the curve


@dataclass(frozen=True, eq=False)
class Profile:
    """The curve reaches over `span`, up to `above` under full. If that is unknown, `above` is None.

    `volts` and their `slopes` are those at the middles of equal parts of the span, and `top_v` is that at its end.
    For each band of SOC, `per_soc` is the capacity that it implies, and `crossed` how often charges went through it.
    Both are empty without an SOC. `soc_sd` is the share by which scatter leaves their common level uncertain.
    """

    span: float
    above: float | None
    top_v: float
    volts: Floats
    slopes: Floats
    per_soc: Floats
    crossed: Floats
    soc_sd: float
    cold_k: float

    @classmethod
    def load(cls, saved: State) -> Self:
        """The inverse of `saved`. Raises ValueError for what no pack could have given."""
        if saved.keys() != _LIMITS.keys():
            raise ValueError("its profile has other fields than this version reads")
        has_soc, fields = bool(saved["per_soc"]), dict(saved)
        shapes = dict.fromkeys(("volts", "slopes"), (POINTS,))
        shapes |= dict.fromkeys(("per_soc", "crossed"), (BANDS * has_soc,))
        for name, (low, high) in _LIMITS.items():
            if name != "above" or saved[name] is not None:
                values = np.array(saved[name], float)
                if values.shape != shapes.get(name, ()) or not np.all((low <= values) & (values <= high)):
                    raise ValueError(f"its profile has no possible {name}")
                fields[name] = values if name in shapes else float(values)
        if has_soc and not fields["crossed"].sum() >= 1:
            raise ValueError("its profile has no charge with an SOC")
        return cls(**fields)

    def saved(self) -> State:
        """The profile as JSON."""
        return {name: rounded(value) for name, value in asdict(self).items()}

    @property
    def has_soc(self) -> bool:
        """Whether the charges had a usable SOC."""
        return bool(len(self.per_soc))

    @property
    def places(self) -> Floats:
        """Where `volts` lie, from the lowest point seen."""
        return (np.arange(POINTS) + 0.5) / POINTS * self.span


def rounded(value: Floats | float | None, digits: int = 4) -> Any:
    """A number or an array as JSON."""
    return None if value is None else (np.round(value, digits) + 0.0).tolist()


_LIMITS = {
    "span": (0.05, 2),
    "above": (0, 2),
    "top_v": (-10, 30),
    "volts": (-10, 30),
    "slopes": (-100, 100),
    "per_soc": (0.001, 100),
    "crossed": (0, 1000),
    "soc_sd": (0, 1),
    "cold_k": (0, 100),
}
