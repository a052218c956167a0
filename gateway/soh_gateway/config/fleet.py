"""The `[fleet]` table of the configuration."""

import re
from dataclasses import dataclass
from typing import Annotated


def _public_key(text: str) -> str:
    if not re.fullmatch("[A-Za-z0-9+/]{43}=", text.strip()):  # the text is not shown: it may be the private key
        raise ValueError("keys must be public keys, each the 44 characters that 'soh-gateway fleet key' prints")
    return text.strip()


@dataclass(frozen=True)
class FleetRules:
    """What a gateway takes from its fleet, and gives to it."""

    keys: Annotated[
        tuple[Annotated[str, _public_key], ...],
        "a list of the public keys whose [rollouts](fleet.md#rollouts) it takes",
    ] = ()
    share_summaries: Annotated[bool, "`true` publishes a [summary](fleet.md#summaries) of each pack with a type"] = (
        False
    )
    learn_here: Annotated[bool, "`false` stops a depot from [learning its vehicles' types](fleet.md#at-a-depot)"] = True
