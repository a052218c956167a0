"""Shu et al.: each charge is estimated from one seeded random window of 15 minutes."""

from collections.abc import Iterator

from benchmarks.reproduce.common import DATA, Row, evaluate


def rows() -> Iterator[Row]:
    """With the training curves as a prior, and without one as in the paper."""
    for cells, prior in (("oxford", "training"), ("oxford", "none"), ("xjtu", "training"), ("tongji", "training")):
        result = evaluate(DATA / "cells" / cells, "short-charge", "--set", f"prior={prior}")
        yield Row(
            "short-charge" + (", prior=none" if prior == "none" else ""),
            f"{cells}, cells left out, 15-minute windows",
            "largest error under 2 (private data)" if cells == "oxford" else "",
            f"{result['rmse_points']:.2f}; largest {result['max_error_points']:.1f}",
            result["answered"],
            result["coverage"],
        )
