"""Options that several commands share."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

from soh_gateway.config import DEFAULT_PATH
from soh_gateway.core.times import parse_time


def moment(text: str) -> float:
    """An ISO 8601 time, as Unix seconds."""
    try:
        return parse_time(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def positive(text: str) -> float:
    """A number above zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise ArgumentTypeError(f"{text!r} is not a number above 0, like 101.5")
    return value


def count(text: str) -> int:
    """A whole number from zero up."""
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def add_config(parser: ArgumentParser) -> None:
    """The configuration of the installed gateway."""
    parser.add_argument("--config", type=Path, default=DEFAULT_PATH, metavar="FILE", help="default: %(default)s")


def add_log_options(parser: ArgumentParser) -> None:
    """How to read a CAN log."""
    parser.add_argument("--protocol", metavar="ID", help="the BMS protocol of a CAN log; 'plugins' lists them")
    parser.add_argument("--bus", help="which bus of a log to read; default: the one with the battery")
    parser.add_argument("--start", type=moment, metavar="TIME", help="the date of a log whose clock is relative")
