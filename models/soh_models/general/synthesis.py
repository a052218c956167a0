"""Simulated packs of many makes and ages, and spans of their curves as a gateway would measure them.

Every range here is assumed, and meant to be wider than real packs, unless its comment names a source.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from soh_gateway import Floats, InputError
from soh_models.general.library import GRID, MEDIUM_NICKEL, Curve, medium_nickel_cathodes
from soh_plugins.pack_curve.unseen import FAMILIES, POSITIONS, model_inputs

WHOLE_CELLS = 0.15  # the share of packs made from a whole cell's curve, and not from electrodes
DEEP_WINDOWS = 0.12  # the share of packs that go down nearly to the cell's own limit, as in a laboratory
MOST_SILICON = 0.25  # of an anode's capacity
FITTED_ANODE_WEIGHT = 0.1  # formulas smooth the steps of graphite away
CATHODE_WARP, ANODE_WARP, CELL_WARP = 0.12, 0.06, 0.08
LATER_LOSS = 0.3  # the most lithium that ageing takes; a quarter of it on average
BEYOND_MEASURED = 0.06  # of a cathode's capacity: high-voltage cells go further than the measured curves
C_RATES = 0.03, 2.0
SHORTEST_SPAN = 0.12  # of the capacity
SPANS_EACH_PACK = 12
_WAVES = np.cos(np.pi * np.arange(1, 13)[:, None] * GRID) / np.arange(1, 13)[:, None]


@dataclass(frozen=True)
class Family:
    """How the packs of one family of chemistry vary, and how far its model is trusted.

    Losses and sizes are in shares of the cathode's capacity. A negative loss is lithium that stays in the anode at
    empty, because a layered cathode is too slow to take it back.
    """

    cathodes: dict[str, float]  # how common each kind is
    empty_v: tuple[float, float]  # of the mean cell at rest, where makers call a pack empty
    full_v: tuple[float, float, float]  # likewise for full: the lowest, likeliest and highest
    first_loss: tuple[float, float] = (-0.1, 0.04)  # of lithium, in a new cell
    anode_size: tuple[float, float] = (0.85, 1.25)
    silicon: float = 0.0  # the share of cells with some in the anode
    ripple_v: float = 0.004  # how far a real curve departs from a simulated one
    sd_factor: float = 1.5  # widens the network's intervals, so that they hold on measured cell types left out
    largest_sd: float = 0.25  # of the capacity; above it the model declines


# Most vehicles have a cathode of medium nickel content. The highest cell of the cars of Deng et al. (2024) starts from
# 3.33 to 3.50 V at rest, and ends at 3.99 to 4.30 V.
RECIPES = {
    "nickel": Family(
        {MEDIUM_NICKEL: 0.5, "nmc532": 0.14, "nmc811": 0.15, "nmc": 0.07, "nca": 0.12, "lmo": 0.02},
        (3.31, 3.5), (3.95, 4.2, 4.33), silicon=0.2, sd_factor=1.0,
    ),
    "cobalt": Family({"lco": 0.7, "nco": 0.3}, (3.0, 3.6), (4.05, 4.2, 4.35), ripple_v=0.006, largest_sd=0.15),
    "lfp": Family(
        {"lfp": 1.0}, (2.7, 3.2), (3.4, 3.45, 3.6), (0.02, 0.12), (1.0, 1.5), ripple_v=0.0012, sd_factor=3.0,
        largest_sd=0.1,
    ),
}  # fmt: skip


class Synthesiser:
    """Draws packs of one family."""

    def __init__(self, curves: Sequence[Curve], family: str, rng: Generator) -> None:
        self._recipe, self._rng = RECIPES[family], rng
        curves = [*curves, *medium_nickel_cathodes(rng)]
        cathodes = [c for c in curves if c.kind == "cathode" and c.chemistry in self._recipe.cathodes]
        anodes = [c for c in curves if c.kind == "anode" and "graphite" in c.chemistry]
        anodes = [c for c in anodes if self._recipe.silicon or c.chemistry == "graphite"]
        silicon = [c for c in curves if c.chemistry == "silicon" and self._recipe.silicon]
        cells = [c for c in curves if c.kind == "cell" and FAMILIES.get(c.chemistry[:3], "nickel") == family]
        if not cathodes or not anodes:
            raise InputError(f"the {family} model needs the curves of a cathode and of a graphite anode")
        self.used = [*cathodes, *anodes, *silicon, *cells]
        kinds, names = Counter(c.chemistry for c in cathodes), Counter(c.name for c in cells)
        self._cathodes = cathodes, [self._recipe.cathodes[c.chemistry] / kinds[c.chemistry] for c in cathodes]
        self._anodes = anodes, [FITTED_ANODE_WEIGHT if c.fitted or "si" in c.chemistry else 1.0 for c in anodes]
        self._silicon = silicon, [1.0] * len(silicon)
        self._cells = cells, [1 / names[c.name] for c in cells]

    def pack(self) -> Floats:
        """The mean cell's volts at `GRID`, from where the vehicle calls itself empty to where it calls itself full."""
        whole = self._cells[0] and self._rng.random() < WHOLE_CELLS
        return self.pack_of(self._warp(self._pick(*self._cells), CELL_WARP) if whole else self._cell())

    def pack_of(self, volts: Floats) -> Floats:
        """A pack of cells with this curve, in some maker's window."""
        rng, recipe = self._rng, self._recipe
        # Unequal cells, and uneven ageing within each, blur the curve.
        volts = np.maximum.accumulate(gaussian_filter1d(volts, 0.3 + rng.exponential(1.8), mode="nearest"))
        full = np.interp(rng.triangular(*recipe.full_v), volts, GRID)
        # Where the curve is still shallow at that voltage, as with silicon, makers go lower, and leave no more unused.
        empty = min(np.interp(rng.uniform(*recipe.empty_v), volts, GRID), full * rng.uniform(0.04, 0.15))
        if rng.random() < DEEP_WINDOWS:
            empty *= rng.uniform(0, 0.5)
        empty += full * min(rng.exponential(0.007), 0.1)  # the weakest cell is empty before the mean one
        return np.interp(empty + GRID * (full - empty), GRID, volts)

    def _cell(self) -> Floats:
        """The cathode less the anode, over all the lithium that can cycle."""
        rng = self._rng
        cathode = _blend(self._pick(*self._cathodes), self._pick(*self._cathodes), 0.5 * rng.random() ** 2)
        anode = self._pick(*self._anodes)
        if self._silicon[0] and rng.random() < self._recipe.silicon:
            anode = -_blend(-anode, -self._pick(*self._silicon), rng.uniform(0, MOST_SILICON))
        # Both are in units of the cathode's capacity. Lost lithium leaves the cathode partly charged when the anode
        # is empty; lost active material shifts it either way, and changes the ratio of the electrodes.
        lost_lithium = rng.uniform(*self._recipe.first_loss) + LATER_LOSS * rng.beta(1, 3)
        start = max(lost_lithium, 0)
        anode_size = rng.uniform(*self._recipe.anode_size)
        charged = start + GRID * (1 + BEYOND_MEASURED - start)
        lithiated = (charged - lost_lithium) / anode_size
        cathode, anode = self._warp(cathode, CATHODE_WARP), self._warp(anode, ANODE_WARP)
        beyond = (charged - 1).clip(0) * (cathode[-1] - cathode[-5]) / GRID[4]
        result: Floats = np.interp(charged, GRID, cathode) + beyond - np.interp(lithiated, GRID, anode)
        return result

    def _pick(self, curves: Sequence[Curve], weights: Sequence[float]) -> Floats:
        edges = np.cumsum(weights)
        return curves[int(edges.searchsorted(self._rng.random() * edges[-1]))].volts

    def _warp(self, volts: Floats, amount: float) -> Floats:
        """A related material, which holds more charge at some voltages and less at others."""
        density = np.exp(amount * self._rng.normal(size=len(_WAVES)) @ _WAVES).cumsum()
        return np.interp(GRID, (density - density[0]) / (density[-1] - density[0]), volts)

    def spans(self, packs: Floats) -> tuple[Floats, Floats]:
        """The model's inputs and targets for spans of each pack. Their lowest points are spread evenly."""
        rng, ripple_v = self._rng, self._recipe.ripple_v
        owner = np.arange(len(packs)).repeat(SPANS_EACH_PACK)[:, None]
        size = owner.shape
        chance_of_full = rng.uniform(0.3, 1.3, size).clip(max=1)
        anywhere = SHORTEST_SPAN + (1 - SHORTEST_SPAN) * np.sqrt(rng.random(size))
        high = np.where(rng.random(size) < chance_of_full, 1 - rng.uniform(0, 0.015, size), anywhere)
        low = rng.random(size) * (high - SHORTEST_SPAN)
        along = (high - low) * POSITIONS
        c_rate = np.exp(rng.triangular(np.log(C_RATES[0]), np.log(0.3), np.log(C_RATES[1]), size))
        # Diffusion keeps the particles' surfaces ahead of the count, until the current tapers near full.
        current = c_rate * (1 - rng.random(size) * np.exp((low + along - 1) / rng.uniform(0.02, 0.2, size)))
        settled = 1 - (rng.random(size) < 0.5) * np.exp(-along / (c_rate * rng.uniform(0.005, 0.06, size)))
        place = (low + along + current * settled * rng.uniform(0, 0.06, size)).clip(0, 1) * (len(GRID) - 1)
        left = place.astype(int).clip(max=len(GRID) - 2)
        volts = packs[owner, left] + (place - left) * (packs[owner, left + 1] - packs[owner, left])
        # What remains of the polarisation, which is greater near empty, in volts for each C.
        near_empty = 1 + rng.uniform(0, 1.5, size) * np.exp(-(low + along) / rng.uniform(0.05, 0.25, size))
        volts += current * settled * near_empty * rng.triangular(-0.03, 0.08, 0.25, size)
        waves = np.array([np.interp(POSITIONS, GRID, wave) for wave in _WAVES])
        ripple = rng.normal(size=(len(owner), len(waves))) @ waves * np.sqrt(high - low)
        noise = rng.standard_normal(volts.shape) * 0.4
        volts += ripple_v * (rng.exponential(size=size) * (ripple + noise) + rng.normal(0, 2.5, size))
        inputs = model_inputs(volts, c_rate * np.exp(rng.normal(0, 0.15, size)), chance_of_full)
        return inputs, np.log1p(np.hstack([low, 1 - high]) / (high - low))


def _blend(first: Floats, second: Floats, share: float) -> Floats:
    """An electrode of two materials with rising curves. They are at one voltage, so their charges add."""
    first, second = np.maximum.accumulate(first), np.maximum.accumulate(second)
    volts = np.sort(np.r_[first, second])
    result: Floats = np.interp(
        GRID, (1 - share) * np.interp(volts, first, GRID) + share * np.interp(volts, second, GRID), volts
    )
    return result
