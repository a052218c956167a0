"""The interface of a source plugin, which gives a battery's samples without a CAN bus."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from soh_gateway.api.samples import Samples


@dataclass(frozen=True)
class SampleStream:
    """Blocks of samples in time order, which are read once. `first_s` is the time of the first sample.

    Times are Unix seconds if it `has_dates`. Otherwise they count from any start, which `--start` can date.
    """

    first_s: float
    blocks: Iterable[Samples]
    has_dates: bool = True


class Source(ABC):
    """Yields a battery's samples, as a bus does through a protocol. It may have `settings`, like a protocol."""

    name: str

    @abstractmethod
    def open(self, path: Path, *, flip_current: bool) -> SampleStream | None:
        """The samples in a file, or None if the file is of another kind. Raises InputError for a faulty file.

        Charging current must be positive in the samples. `flip_current` is the user's statement that the file
        counts discharge as positive, which a source may ignore if its format fixes the sign.
        """
