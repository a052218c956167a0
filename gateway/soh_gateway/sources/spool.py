"""Blocks of numbers, kept in a temporary file until they are all there."""

from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.typing import NDArray

from soh_gateway.api.samples import Floats


class Spool:
    """A column whose values mostly stay the same, or count up by one, is stored as runs."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._count = file, 0

    def add(self, block: Floats) -> None:
        """Stores a block of rows."""
        self._file.write(np.array(block.shape, np.int64).data)
        for column in np.ascontiguousarray(block.T):
            slope = int(float(column[-1]) - float(column[0]) == len(column) - 1 > 0 and _is_count(column))
            bits = (column - np.arange(len(column)) if slope else column).view(np.int64)
            is_first = np.concatenate(([True], bits[1:] != bits[:-1]))
            if 3 * (runs := int(np.count_nonzero(is_first))) < len(bits):
                starts = is_first.nonzero()[0]
                self._file.write(np.concatenate(([runs, slope], starts, bits[starts]), dtype=np.int64).data)
            else:
                self._file.write(bytes(16))
                self._file.write(column.data)
        self._count += 1

    def blocks(self) -> Iterator[Floats]:
        """The same blocks, bit for bit, each stored column by column."""
        self._file.seek(0)
        for _ in range(self._count):
            rows, width = self._whole(2).tolist()
            columns = np.empty((width, rows))
            for column in columns:
                runs, slope = self._whole(2).tolist()
                if runs:
                    lengths = np.diff(self._whole(runs), append=rows)
                    column[:] = self._read(runs).repeat(lengths)
                else:
                    column[:] = self._read(rows)
                if slope:
                    column += np.arange(rows)
            yield columns.T

    def _read(self, count: int) -> Floats:
        return np.frombuffer(self._file.read(8 * count))

    def _whole(self, count: int) -> NDArray[np.int64]:
        return self._read(count).view(np.int64)


def _is_count(column: Floats) -> bool:
    """Whether all are positive whole numbers, small enough to add and subtract exactly."""
    return bool(column.min() > 0 and column.max() < 2**52 and (np.floor(column) == column).all())
