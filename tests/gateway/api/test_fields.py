"""A dataclass declares a table's keys."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import pytest

from soh_gateway import InputError
from soh_gateway.api.fields import Table, keys_of


@dataclass(frozen=True)
class Reading:
    topic: str
    scale: float = 1.0


@dataclass(frozen=True)
class Source:
    every_s: Annotated[float, (1, 60), "the time between readings"]
    mode: Literal["push", "poll"] = "push"
    name: Annotated[str | None, str.upper] = None
    files: tuple[Path, ...] = ()
    readings: Mapping[str, str | Reading] = field(default_factory=dict)

    def __post_init__(self):
        if self.mode == "poll" and not self.readings:
            raise ValueError("polling needs readings")


def read(strict=True, **values):
    return Table(values, "file", keys_of(Source) if strict else None, Path("/etc")).read(Source)


def test_values_get_their_declared_types():
    source = read(every_s=2, name="van", files=["a"], readings={"soc": "s", "amps": {"topic": "a", "scale": -1}})
    assert source == Source(2.0, "push", "VAN", (Path("/etc/a"),), {"soc": "s", "amps": Reading("a", -1.0)})
    assert type(source.every_s) is float


def test_other_keys_can_be_passed_over_and_null_is_not_given():
    source = read(strict=False, every_s=2, mode=None, new=1, readings={"soc": {"topic": "s", "new": 1}})
    assert source == Source(2.0, readings={"soc": Reading("s")})


@pytest.mark.parametrize(
    ("values", "error"),
    [
        ({"every_s": None}, "every_s is missing; it must be a number"),
        ({"every_s": True}, "every_s must be a number, not True"),
        ({"every_s": 61}, "every_s is 61, but must lie between 1 and 60"),
        ({"evry_s": 1}, "unknown key 'evry_s'. Did you mean 'every_s'?"),
        ({"mode": "pol"}, "mode cannot be 'pol'. Did you mean 'poll'?"),
        ({"mode": "poll"}, "polling needs readings"),
        ({"files": "a"}, "files must be a list, not 'a'"),
        ({"files": [1]}, "each of files must be text in quotes, not 1"),
        ({"readings": {"soc": {"topik": "s"}}}, "readings.soc: unknown key 'topik'. Did you mean 'topic'?"),
    ],
)
def test_an_error_names_the_place_the_key_and_the_fix(values, error):
    with pytest.raises(InputError, match=f"^file: {re.escape(error)}$"):
        read(**{"every_s": 2} | values)
