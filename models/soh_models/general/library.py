"""The measured curves from which packs are synthesised: electrodes, and whole cells."""

import csv
import gzip
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from soh_gateway import Dataset, Floats, InputError

GRID = np.linspace(0, 1, 201)
CURVES_EACH_DATASET = 12
WHOLE_CHARGE = 0.9  # of the measured capacity; assumed
VOLTS_EACH_C = 0.05  # the polarisation of a laboratory cell where a constant current cannot show it; assumed

# NMC622 as four reactions, cited from Verbrugge et al., J. Electrochem. Soc. 164 (2017) E3243: their potentials, their
# shares of the sites, and their widths in units of RT/F.
MEDIUM_NICKEL = "nmc111 to nmc622"
REACTION_V, REACTION_SHARES = np.array([3.623, 3.726, 3.906, 4.230]), np.array([0.134, 0.325, 0.211, 0.330])
REACTION_WIDTHS_V = 0.0257 * np.array([0.967, 1.397, 3.505, 5.528])


@dataclass(frozen=True)
class Curve:
    """Volts at `GRID` as the cell charges. `kind` is "cell", "cathode" or "anode"; a `fitted` one is a formula's."""

    name: str
    kind: str
    chemistry: str
    volts: Floats
    credit: str
    fitted: bool = False


def read_curves(path: Path) -> list[Curve]:
    """The curves of a table of open-circuit voltages, without those taken on discharge."""
    points = defaultdict(list)
    try:
        with gzip.open(path, "rt", newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                credit = f"{row['source']} ({row['licence']})"
                key = row["cell"], row["kind"], row["chemistry"].lower(), credit, row["direction"], row["state"]
                points[key].append((float(row["soc"]), float(row["voltage_v"])))
    except (OSError, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: not a table of open-circuit curves ({error!r})") from None
    return [
        Curve(name, kind, chemistry, np.interp(GRID, *np.transpose(sorted(rows))), credit, direction == "fit")
        for (name, kind, chemistry, credit, direction, _), rows in points.items()
        if direction != "discharge"
    ]


def medium_nickel_cathodes(rng: Generator, count: int = 300) -> list[Curve]:
    """Simulated relatives of NMC622 on charge, since the table has no measured one. How they vary is assumed.

    With less nickel, the first reaction gives its share to the second, which lies a little higher.
    """
    volts, curves = np.linspace(3.3, 4.35, 400), []
    for less_nickel in rng.random(count):
        shares = REACTION_SHARES + 0.1 * less_nickel * np.array([-1, 1, 0, 0])
        centres = REACTION_V + 0.01 + 0.03 * less_nickel + rng.normal(0, [0.015, 0.008, 0.02, 0.03])
        reacted = expit((volts[:, None] - centres) / (REACTION_WIDTHS_V * rng.lognormal(0, 0.15, 4)))
        charge = reacted @ (shares * rng.lognormal(0, 0.12, 4))
        curve = np.interp(charge[0] + GRID * np.ptp(charge), charge, volts)
        curves.append(Curve("verbrugge2017", "cathode", MEDIUM_NICKEL, curve, "Verbrugge et al. 2017 (parameters)"))
    return curves


def curves_of(dataset: Dataset) -> list[Curve]:
    """Some whole charges from over the cells' lives, with the resistance taken off."""
    if dataset.licence == "none stated":
        raise InputError(f"the dataset {dataset.name} states no licence, so no general model may be trained on it")
    battery, curves = dataset.battery_type, []
    whole = [
        example.charge.during
        for example in dataset.examples
        if example.charge and example.charge.charge_ah > WHOLE_CHARGE * example.soh_percent / 100 * battery.nominal_ah
    ]
    for rows in whole[:: len(whole) // CURVES_EACH_DATASET + 1]:
        share = rows["charge_ah"] / rows["charge_ah"][-1]
        volts = np.interp(GRID, share, rows["voltage_v"]) / (battery.cells_in_series or 1)
        rate = np.interp(GRID, share, rows["current_a"]) / battery.nominal_ah
        upper, resistance = GRID > 0.6, VOLTS_EACH_C
        if np.ptp(rate[upper]) > rate.max() / 2:  # the right resistance leaves no corner where the taper begins
            columns = np.column_stack([rate, np.vander(GRID, 3)])
            resistance = np.linalg.lstsq(columns[upper], volts[upper])[0][0]
        credit = f"{dataset.credit} ({dataset.licence})"
        curves.append(Curve(dataset.name, "cell", str(battery.chemistry), volts - resistance * rate, credit))
    return curves
