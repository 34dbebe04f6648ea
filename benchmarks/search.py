"""Whether the search for damage is cheaper than a fill, and grows linearly. Needs a quiet machine.

python benchmarks/search.py
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import damage, load

import trnnm_cli
from trnnm_cli.core.frames import Array

PHOTO = Path(__file__).parents[1] / "sample_data" / "astronaut.png"


def cpu_seconds(work: Callable[[], object]) -> float:
    """The better of two runs, since the first may compile."""
    times = []
    for _ in range(2):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def photo(height: int, width: int) -> Array:
    samples = load(PHOTO)
    return np.pad(samples, ((0, height - len(samples)), (0, width - samples.shape[1]), (0, 0)), "symmetric")


def search_seconds(clean: Array) -> float:
    """For the clean picture or with 30% of its rows dead, whichever takes longer."""
    dead = clean * ~damage("photo", "rows30", clean.shape)[..., None]
    return max(cpu_seconds(lambda: trnnm_cli.detect(clean)), cpu_seconds(lambda: trnnm_cli.detect(dead)))


def main() -> None:
    small = photo(1000, 1500)
    rows = damage("photo", "rows30", small.shape)
    search, larger = search_seconds(small), search_seconds(photo(2000, 3000))
    fill = cpu_seconds(lambda: trnnm_cli.inpaint(small, rows, effort="fast"))
    print(f"1.5 megapixels: search {search:.2f} s, fill of 30% of the rows at fast {fill:.2f} s of CPU")
    print(f"6 megapixels: search {larger:.2f} s, {larger / search:.1f} times as long")
    sys.exit(search > fill or larger > 6 * search)


if __name__ == "__main__":
    main()
