"""Trains the general models: `python -m soh_models.general CURVES [DATASET ...] --out DIR`."""

import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from soh_gateway import Bundle, GatewayError, InputError
from soh_models.data.datasets import read_dataset
from soh_models.export.checked import export_regressor
from soh_models.general.library import Curve, curves_of, read_curves
from soh_models.general.network import fit
from soh_models.general.synthesis import C_RATES, RECIPES, Synthesiser
from soh_models.options import whole
from soh_plugins.pack_curve.unseen import PARTS

PACKS = 24_000
MARGIN_V = 0.03  # how far the top of a span may lie beyond those of 99.8 % of the simulated spans; assumed


def train(curves: Sequence[Curve], family: str, packs: int = PACKS, seed: int = 0) -> Bundle:
    """The model of one family, fitted to simulated packs."""
    rng, recipe = np.random.default_rng(seed), RECIPES[family]
    synthesiser = Synthesiser(curves, family, rng)
    inputs, targets = synthesiser.spans(np.array([synthesiser.pack() for _ in range(packs)]))
    card = {
        "method": f"general-{family}",
        "runtime": "pack-curve",
        "data": {"simulated_packs": packs, "seed": seed, "curves": sorted({c.name for c in synthesiser.used})},
        "credit": sorted({curve.credit for curve in synthesiser.used}),
        "highest_c_rate": C_RATES[1],
        "top_v": (np.quantile(inputs[:, PARTS - 1], [0.001, 0.999]) + np.array([-MARGIN_V, MARGIN_V]))
        .round(2)
        .tolist(),
        "sd_factor": recipe.sd_factor,
        "largest_sd": recipe.largest_sd,
    }
    return Bundle(card, {"model.onnx": export_regressor(fit(inputs, targets, rng), inputs[:1000])})


def main(arguments: Sequence[str] | None = None) -> None:
    """Writes a bundle for each family."""
    parser = ArgumentParser(prog="python -m soh_models.general", description="Trains the general models.")
    parser.add_argument("curves", type=Path, help="the table of open-circuit curves of electrodes and cells")
    parser.add_argument("datasets", type=Path, nargs="*", help="folders of laboratory cells with whole charges")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="gets a folder for each family")
    parser.add_argument(
        "--leave-out", action="append", default=[], metavar="NAME", help="omit curves whose name contains this"
    )
    parser.add_argument("--packs", type=whole(100), default=PACKS, help="how many to simulate; default: %(default)s")
    parser.add_argument("--seed", type=whole(0), default=0, help="default: %(default)s")
    options = parser.parse_args(arguments)
    curves = read_curves(options.curves)
    curves += [curve for folder in options.datasets for curve in curves_of(read_dataset(folder))]
    for name in options.leave_out:
        if not any(name in curve.name for curve in curves):
            raise InputError(f"--leave-out: no curve has {name!r} in its name, so the models are already without it")
    kept = [curve for curve in curves if not any(name in curve.name for name in options.leave_out)]
    for family in RECIPES:
        train(kept, family, options.packs, options.seed).write(options.out / family)
        print(f"Wrote the {family} model to {options.out / family}")


if __name__ == "__main__":
    try:
        main()
    except GatewayError as error:
        sys.exit(f"error: {error}")
