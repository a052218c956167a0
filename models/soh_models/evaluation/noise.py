"""The label noise of Ma et al.'s experiments with the improved Blinex loss."""

import math
import zlib
from dataclasses import replace

import numpy as np

from soh_gateway import Dataset

OUTLIER_SHARE, OUTLIER_SD = 0.05, math.sqrt(2)  # on SOH as a fraction, like the background
BACKGROUNDS = {"ma": (-0.05, 0.05), "ma-paper": (0.0, 0.1)}


def with_label_noise(dataset: Dataset, kind: str, seed: int) -> Dataset:
    """A label's noise depends on the seed, its battery and its session alone, so every split sees the same."""
    examples = []
    for example in dataset.examples:
        random = np.random.default_rng([seed, zlib.crc32(f"{example.battery}/{example.session}".encode())])
        noise = random.normal(0, OUTLIER_SD) if random.random() < OUTLIER_SHARE else random.uniform(*BACKGROUNDS[kind])
        examples.append(replace(example, soh_percent=example.soh_percent + 100 * noise))
    return replace(dataset, examples=tuple(examples))
