"""The demo of a fleet: one capacity test teaches all simulated vans of a type. It runs as a fleet's replay does."""

import json
import tempfile
from pathlib import Path

import numpy as np

from soh_gateway.api.formatting import format_interval, format_soh
from soh_gateway.api.times import DAY_S, parse_time
from soh_gateway.api.values import Battery
from soh_gateway.config import BatteryConfig, Config
from soh_gateway.pipeline.fleet_replay import FleetReplay
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.plugins.registry import Plugins
from soh_gateway.report import words
from soh_gateway.simulation.pack import CHEMISTRY, Pack
from soh_gateway.store.database import open_database

TYPE, NOMINAL_AH, CELLS = "van-60", 100.0, 96
TRUE_SOH = {f"van-{number}": soh for number, soh in enumerate([95, 92, 94, 86, 96, 93], 1)}
SOC_BIAS, TEST_NOISE = 1.04, 0.005
START_S, CHARGES, STEP_S = parse_time("2025-01-01T20:00:00Z"), 10, 30


def run_fleet_demo(plugins: Plugins, seed: int) -> None:
    """Prints each van's SOH against the truth, before and after the test that the ranking asks for."""
    rng = np.random.default_rng(seed)
    vans = tuple(
        BatteryConfig(Battery(name, NOMINAL_AH, CELLS, CHEMISTRY, pack_type=TYPE), models=()) for name in TRUE_SOH
    )
    print(f"{len(vans)} simulated vans of the type {TYPE} charge {CHARGES} times each. One of them has a weak pack.")
    print(f"Their BMS moves the SOC {100 * (SOC_BIAS - 1):.0f} % too far, as it does in the whole type.")
    with tempfile.TemporaryDirectory(prefix="soh-demo-") as folder, open_database(Path(folder)) as db:
        gateway = Gateway(db, Config("demo", Path(folder), vans), plugins)
        fleet = FleetReplay(gateway)
        for name, soh in TRUE_SOH.items():
            life = Pack(NOMINAL_AH, CELLS, soh, 0, soc_bias=SOC_BIAS).life(CHARGES, START_S, DAY_S, STEP_S, rng)
            fleet.play(name, (charge.samples for charge in life), list)
        fleet.finish()
        _show(gateway)

        best = fleet.learnt[TYPE].ranking[0]
        capacity_ah = round(NOMINAL_AH * TRUE_SOH[best.name] / 100 * rng.normal(1, TEST_NOISE), 1)
        print(f"The ranking names {best.name}, whose test would teach the type most.")
        print(f"A workshop measures {capacity_ah} Ah. The result is entered, and the type is learnt.")
        test = {"id": "workshop", "command": "calibrate", "battery": best.name, "capacity_ah": capacity_ah}
        gateway.command(json.dumps(test).encode(), fleet.now_s)
        fleet.finish()
        _show(gateway)
    print("The vans share the type's traits and not its SOH, so the weak pack still stands out.")
    print("A pack that is in doubt, or near its limit, goes on asking for a test of its own.")
    print("Next: 'soh-gateway fleet learn' does this for real gateways. See docs/fleet.md.")


def _show(gateway: Gateway) -> None:
    """The vans' published health, worst first."""
    healths = {name: health for name in TRUE_SOH if (health := gateway.outbox.last_retained(name, "health"))}
    line = "{:7}{:>8}{:>7}{:>15}  {:22}{}".format
    print("", line("van", "true SOH", "SOH %", "90 % interval", "based on", "attention"), sep="\n")
    for name, health in sorted(healths.items(), key=lambda item: item[1]["soh_percent"]):
        figures = (
            format_soh(TRUE_SOH[name]),
            format_soh(health["soh_percent"]),
            format_interval(health["interval_percent"]),
        )
        request = "test requested" if health["pending_calibrations"] else ""
        print(line(name, *figures, words.basis(health["basis"]["kind"])[0], request).rstrip())
    untested = {name: health for name, health in healths.items() if health["basis"]["kind"] != "calibrated"}
    error = np.mean([abs(health["soh_percent"] - TRUE_SOH[name]) for name, health in untested.items()])
    width = np.mean([np.ptp(health["interval_percent"]) for health in untested.values()])
    print(f"On average, an untested van is {error:.1f} points off, and its interval is {width:.1f} points wide.\n")
