"""The plots of an evaluation's report, as PNG."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from soh_models.evaluation.comparison import estimates
from soh_models.evaluation.held_out import Answer, Lives
from soh_models.evaluation.ic_curves import VOLTS, Curve

WIDTH, DPI = 12.0, 110
LEGEND_COLUMNS = 6
_ERROR = "estimate less truth, SOH points"


def overview(answers: Mapping[str, Lives]) -> bytes:
    """Every estimate against its truth, and the spread of each method's errors."""
    figure = Figure((WIDTH, max(4.0, 0.3 * len(answers))), layout="constrained")
    parity, spread = figure.subplots(1, 2)
    for place, (method, lives) in enumerate(answers.items()):
        _, truth, said, _, _ = _columns([answer for life in lives.values() for answer in life])
        parity.plot(truth, said, ".", color=_colour(place), alpha=0.6, markersize=4, label=method)
        jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(truth))
        spread.plot(said - truth, place + jitter, ".", color=_colour(place), alpha=0.4, markersize=4)
        if len(truth):
            spread.plot(np.percentile(said - truth, [5, 50, 95]), [place] * 3, "k|-", markersize=12)
    limits = parity.get_xlim()
    parity.plot(limits, limits, "k", linewidth=0.8)
    parity.set(xlabel="true SOH, %", ylabel="estimated SOH, %", title="Estimate against truth", xlim=limits)
    spread.axvline(0, color="grey", linewidth=0.8)
    spread.set_yticks(range(len(answers)), list(answers))
    spread.set(xlabel=_ERROR, title="Errors, with percentiles 5, 50 and 95", ylim=(len(answers) - 0.4, -0.6))
    return _png(figure, parity)


def battery(lives: Mapping[str, Sequence[Answer]], curves: Sequence[Curve]) -> bytes:
    """One battery's life: each method's estimates, their errors, and the incremental capacity curves."""
    figure = Figure((WIDTH, 3.5 + 0.25 * (len(lives) // LEGEND_COLUMNS)), layout="constrained")
    health, errors, shapes = figure.subplots(1, 3)
    life = next(iter(lives.values()))
    health.plot([answer.session for answer in life], [answer.truth for answer in life], "k", label="truth", zorder=3)
    if given := [(answer.session, answer.truth) for answer in life if answer.calibrated]:
        health.plot(*zip(*given, strict=True), "kD", markersize=3, label="given, not scored")
    for place, (method, own) in enumerate(lives.items()):
        sessions, truth, said, low, high = _columns(own)
        if len(lives) == 1:
            health.vlines(sessions, low, high, color=_colour(place), alpha=0.25, label="90 % interval")
        health.plot(sessions, said, ".", color=_colour(place), markersize=4, label=method)
        errors.plot(sessions, said - truth, ".", color=_colour(place), markersize=4)
    health.set(xlabel="session", ylabel="SOH, %", title="Estimate and truth")
    errors.axhline(0, color="black", linewidth=0.8)
    errors.set(xlabel="session", ylabel=_ERROR, title="Error", xlim=health.get_xlim())
    _draw_curves(figure, shapes, curves)
    return _png(figure, health)


def _draw_curves(figure: Figure, axes: Axes, curves: Sequence[Curve]) -> None:
    axes.set(xlabel="volts per cell", ylabel="dQ/dV, nominal capacities per volt", title="Incremental capacity")
    if not curves:
        axes.text(0.5, 0.5, "no charge holds its current\nconstant for long enough", ha="center", va="center")
        return
    healths = [curve.soh_percent for curve in curves]
    scale = ScalarMappable(Normalize(min(healths) - 0.1, max(healths) + 0.1), "viridis")
    for curve, colour in zip(curves, scale.to_rgba(np.array(healths)), strict=True):
        axes.plot(VOLTS, curve.heights, color=colour, linewidth=1)
    figure.colorbar(scale, ax=axes, label="true SOH, %")


def _columns(answers: Sequence[Answer]) -> Any:
    """The session, the truth, the estimate and the ends of its interval."""
    rows = [(a.session, a.truth, said.soh_percent, *said.interval_percent) for a, said in estimates(answers)]
    return np.array(rows).reshape(-1, 5).T


def _colour(place: int) -> Any:
    """Ten strong colours, then their pale partners."""
    return colormaps["tab20"]((2 * place + place // 10) % 20)


def _png(figure: Figure, labelled: Axes) -> bytes:
    figure.legend(
        *labelled.get_legend_handles_labels(), loc="outside lower center", ncols=LEGEND_COLUMNS, frameon=False
    )
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=DPI, metadata={"Software": None})
    return content.getvalue()
