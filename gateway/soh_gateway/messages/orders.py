"""A pack type's order, which says which bundle each of its batteries is to run, and the chunks that carry the bundles.

An order is the whole wanted state, so a gateway needs only the latest. Its signatures cover every other field, and so,
by their checksums, the bundles. Anyone who may publish there can have written one.
"""

import base64
import hashlib
import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal

from soh_gateway.api.errors import InputError
from soh_gateway.api.fields import Table
from soh_gateway.messages.payloads import SCHEMA
from soh_gateway.messages.topics import check_id

TYPES = "_types"  # in the place of a gateway's id, which it cannot be
LARGEST_BYTES = 126_000  # of a payload; with its topic it stays under the 128 KB of cloud brokers
CHUNK_BYTES = 90_000  # before base64
MOST_CHUNKS = 96  # of a bundle, which a gateway holds in memory while it comes
_PURPOSE = b"soh-gateway order\n"  # so that nothing else that the key has signed is an order

Kind = Literal["model", "type"]  # a battery runs a trained model and its type's bundle side by side
KINDS: tuple[Kind, Kind] = ("model", "type")


def _like(pattern: str) -> Callable[[str], str]:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(f"{text[:70]!r} is malformed")
        return text

    return check


Version = Annotated[str, _like(r"\d{8}T\d{6}Z")]  # a time, so that it sorts as text
Checksum = Annotated[str, _like("[0-9a-f]{64}")]


def check_target(target: str) -> str:
    """The target, if it is a gateway's id, or that and a battery's with a slash between."""
    return "/".join(map(check_id, target.split("/", 1)))


@dataclass(frozen=True)
class Release:
    """A bundle, as the checksums of each file's chunks. It is `only` for these targets, or for all."""

    version: Version
    kind: Kind
    files: Mapping[str, tuple[Checksum, ...]]
    only: tuple[Annotated[str, check_target], ...] | None = None

    def __post_init__(self) -> None:
        if sum(map(len, self.files.values())) > MOST_CHUNKS:
            raise InputError(
                f"the bundle has over {MOST_CHUNKS} chunks of {CHUNK_BYTES // 1000} KB, which is too large for a "
                "rollout. Train a smaller model, or use 'models install' on each gateway"
            )

    @property
    def chunks(self) -> list[str]:
        """The checksums of all its chunks."""
        return [checksum for checksums in self.files.values() for checksum in checksums]


@dataclass(frozen=True)
class Order:
    """`releases` are newest first. While it is `held`, `fleet learn` leaves it alone."""

    pack_type: Annotated[str, check_id]
    issued: Version
    releases: tuple[Release, ...]
    held: bool = False

    def releases_for(self, gateway: str, battery: str) -> list[Release]:
        """Those that are for a battery. It is to run the first of each kind, and may keep the others."""
        return [one for one in self.releases if one.only is None or {gateway, f"{gateway}/{battery}"} & {*one.only}]

    def encode(self, signers: Iterable[Callable[[bytes], bytes]]) -> bytes:
        """The payload, with a signature by each signer."""
        values = {"schema": SCHEMA, **asdict(self)}
        signatures = [base64.b64encode(sign(_signed_part(values))).decode() for sign in signers]
        if len(payload := json.dumps(values | {"signatures": signatures}).encode()) > LARGEST_BYTES:
            raise InputError(f"the order would have over {LARGEST_BYTES:,} bytes. Name fewer vehicles")
        return payload


@dataclass(frozen=True)
class SignedOrder:
    """An order that is not yet to be believed: one of the `signatures` must be of the `signed` bytes."""

    order: Order
    signed: bytes
    signatures: tuple[str, ...]


def read_order(payload: bytes, pack_type: str) -> SignedOrder:
    """Parses what came on this type's topic. Raises InputError."""
    values = _values(payload)
    table = Table(values, "it is not valid", None)
    order, signatures = table.read(Order), table.checked("signatures", values.pop("signatures", []), tuple[str, ...])
    if order.pack_type != pack_type:
        raise InputError("it is for another pack type")
    return SignedOrder(order, _signed_part(values), signatures)


def _signed_part(values: Mapping[str, Any]) -> bytes:
    return _PURPOSE + json.dumps(values, sort_keys=True, separators=(",", ":")).encode()


def _values(payload: bytes) -> dict[str, Any]:
    try:
        values = json.loads(payload) if len(payload) <= LARGEST_BYTES else None
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, dict) or values.get("schema") != SCHEMA:
        raise InputError(f"it is not a JSON object of schema {SCHEMA} and at most {LARGEST_BYTES:,} bytes")
    return values


def order_topic(pack_type: str) -> str:
    """The topic of a type's order, without the prefix."""
    return f"{TYPES}/{check_id(pack_type)}/order"


def chunk_topic(pack_type: str, checksum: str) -> str:
    """The topic of a chunk, without the prefix."""
    return f"{TYPES}/{check_id(pack_type)}/chunk/{checksum}"


def split(content: bytes) -> list[tuple[str, bytes]]:
    """The checksum and the payload of each chunk of a file."""
    pieces = (content[start : start + CHUNK_BYTES] for start in range(0, len(content), CHUNK_BYTES))
    return [
        (
            hashlib.sha256(one).hexdigest(),
            json.dumps({"schema": SCHEMA, "data": base64.b64encode(one).decode()}).encode(),
        )
        for one in pieces
    ]


def read_chunk(payload: bytes, checksum: str) -> bytes | None:
    """A chunk's part of its file, unless it is damaged."""
    try:
        piece = base64.b64decode(_values(payload)["data"])
    except (InputError, KeyError, TypeError, ValueError):
        return None
    return piece if hashlib.sha256(piece).hexdigest() == checksum else None
