"""Health over a simulated solar year of an LFP bank: python -m benchmarks.solar_year [SEED ...]"""

import sys

import numpy as np

from benchmarks.speed.common import support
from soh_gateway import Battery, Estimate, Health, Plugins, find_charges
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.health.fold import Fold
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.plugins.supervisor import Guard

SolarBank = support("solar").SolarBank
BANKS = {
    "BMS knows the capacity": SolarBank(),
    "and a negative offset": SolarBank(offset_a=-0.5, gain=0.99),
    "BMS counts against nominal": SolarBank(bms_soh_percent=100),
}


def year(bank, seed):
    """Rows of truth, figure, low and high, for the health and for each estimator."""
    battery = Battery("bank", bank.nominal_ah, bank.cells_in_series, "lfp")
    found = find_charges(bank.run(365, np.random.default_rng(seed)), battery)
    charges = {str(number): charge for number, charge in enumerate(found)}
    fold = Fold(battery, GuardedEstimatorSet(Plugins(), Guard(), battery, "kalman", []), charges.get, Checkpoint())
    tables = {}
    for session, charge in charges.items():
        for name, answer in {**fold.add_charge(session, charge), "health": fold.health}.items():
            if isinstance(answer, Estimate | Health):
                row = bank.soh_after(charge.end_s), answer.soh_percent, *answer.interval_percent
                tables.setdefault(name, []).append(row)
    return tables


def main():
    for what, bank in BANKS.items():
        for seed in map(int, sys.argv[1:] or [0]):
            for name, rows in sorted(year(bank, seed).items()):
                truth, figure, low, high = np.array(rows).T
                error, inside = figure - truth, (low <= truth) & (truth <= high)
                print(
                    f"{what:27} seed {seed} {name:14} answers {len(rows):4}  rmse {np.sqrt(np.mean(error**2)):5.2f}  "
                    f"worst {abs(error).max():5.2f}  coverage {inside.mean():.2f}  "
                    f"last {error[-1]:+5.2f} in a width of {high[-1] - low[-1]:.1f}"
                )


if __name__ == "__main__":
    main()
