"""`soh-gateway simulate`."""

import gzip
import itertools
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from soh_gateway.api.errors import InputError
from soh_gateway.api.formatting import rounded_ah
from soh_gateway.api.frames import Frames
from soh_gateway.api.samples import Samples
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.simulation.cells import write_dataset
from soh_gateway.simulation.pack import FULL_V, LOWEST_SOH, Pack
from soh_gateway.simulation.transmit import transmit
from soh_gateway.sources.logs.text_formats import candump_lines

LOG_STEP_S, BUS_STEP_S = 5.0, 0.1


def run(options: Namespace) -> None:
    """Writes a dataset or a log, or transmits on a bus."""
    if options.dataset:
        write_dataset(options.dataset, np.random.default_rng(options.seed))
        print(f"Wrote a dataset of simulated cells to {options.dataset}")
    elif options.out:
        _write_log(options.out, _frames(options, LOG_STEP_S, 1.0))
    else:
        settings = {"interface": options.interface, "channel": options.channel}
        settings |= {"bitrate": options.bitrate} if options.bitrate else {}
        transmit(settings, _frames(options, BUS_STEP_S * options.speed, options.speed), options.pause_s)


def _write_log(path: Path, blocks: Iterator[Frames]) -> None:
    if path.is_file():
        raise InputError(f"{path} exists, and may be a real recording. Remove it, or name another file")
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path} cannot be written. Name a file in a folder that exists")
    first = next(blocks, None)  # settings that cannot work fail here, before there is a file
    with gzip.open(path, "wt") if path.suffix == ".gz" else path.open("w") as file:
        for frames in itertools.chain([first] if first else [], blocks):
            file.writelines(candump_lines(frames))


def _frames(options: Namespace, step_s: float, speed: float) -> Iterator[Frames]:
    """The frames of each charge. The truth about it goes to standard output, as CSV."""
    if not (LOWEST_SOH <= options.soh_percent <= 120 and 0 <= options.fade_per_year <= 100):
        raise InputError(
            f"--soh-percent must lie between {LOWEST_SOH:.0f} and 120, and --fade-per-year between 0 and 100"
        )
    if options.every_days < 0.25 or not 1 <= speed <= 2000 or not options.cells_in_series:
        raise InputError("--every-days must be at least 0.25, --cells-in-series at least 1, and --speed from 1 to 2000")
    protocol = options.plugins.get("protocol", options.protocol)
    pack = Pack(options.nominal_ah, options.cells_in_series, options.soh_percent, options.fade_per_year)
    life = pack.life(
        options.charges, options.start, options.every_days * DAY_S, step_s, np.random.default_rng(options.seed)
    )
    limit_v = FULL_V * options.cells_in_series
    for number, charge in enumerate(life):
        rows = charge.samples
        sent = {"current_a": rows["current_a"] * speed, "bms_limit_v": np.full(len(rows), limit_v)}
        try:
            frames = protocol.encode(Samples(rows.time_s / speed, {**rows.columns, **sent}))
        except NotImplementedError:
            raise InputError(f"the {protocol.name} protocol cannot be simulated. Choose another --protocol") from None
        except InputError as error:
            raise InputError(f"{error}. Change --nominal-ah, --cells-in-series or --speed") from None
        if number == 0:
            print("time,capacity_ah,soh_percent")
        print(
            f"{iso(rows.time_s[-1])},{rounded_ah(charge.soh_percent / 100 * pack.nominal_ah)},{charge.soh_percent:.2f}",
            flush=True,
        )
        yield frames
