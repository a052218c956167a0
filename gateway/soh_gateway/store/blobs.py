"""Blocks of samples as compressed .npz: `names`, and `values` with one row for each, time first."""

import io

import numpy as np

from soh_gateway.core.samples import Samples


def pack(samples: Samples) -> bytes:
    """The samples as bytes."""
    buffer = io.BytesIO()
    values = np.array([samples.time_s, *samples.columns.values()])
    np.savez_compressed(buffer, names=np.array(["time_s", *samples.columns]), values=values)
    return buffer.getvalue()


def unpack(data: bytes) -> Samples:
    """The samples that `pack` was given."""
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        names, values = arrays["names"].tolist(), arrays["values"]
    return Samples(values[0], dict(zip(names[1:], values[1:], strict=True)))
