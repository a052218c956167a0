"""Blocks of samples as bytes.

A block is zlib of a JSON line with the columns' names, and their float64 values, time first. The values are stored
byte by byte, all first bytes of a column and then all second ones, which packs better. Format 1 wrote `.npz` files.
"""

import io
import json
import zlib

import numpy as np

from soh_gateway.api.samples import Samples
from soh_gateway.store.sqlite_errors import DamageError


def pack(samples: Samples) -> bytes:
    """The samples as bytes."""
    values = np.array([samples.time_s, *samples.columns.values()], "<f8", order="C")
    planes = values.view(np.uint8).reshape(len(values), -1, 8).transpose(0, 2, 1)
    return zlib.compress(json.dumps(list(samples.columns)).encode() + b"\n" + planes.tobytes(), 3)


def unpack(data: bytes) -> Samples:
    """The samples that `pack` was given."""
    try:
        if data.startswith(b"PK"):
            with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
                names, values = arrays["names"].tolist()[1:], arrays["values"]
        else:
            head, _, body = zlib.decompress(data).partition(b"\n")
            names = json.loads(head)
            planes = np.frombuffer(body, np.uint8).reshape(len(names) + 1, 8, -1)
            values = planes.transpose(0, 2, 1).copy().view("<f8")[..., 0]
        return Samples(values[0], dict(zip(names, values[1:], strict=True)))
    except MemoryError:
        raise
    except Exception as error:  # zipfile and numpy have many
        raise DamageError(f"a block of samples cannot be read ({error})") from error
