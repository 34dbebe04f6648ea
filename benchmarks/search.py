"""Whether the search for damage is cheaper than a fill, and grows linearly. Needs a quiet machine.

python benchmarks/search.py
"""

import sys
import time
import tracemalloc
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import damage, load
from PIL import Image

import trnnm_cli
from trnnm_cli.core.frames import Array, SampleFormat
from trnnm_cli.masks.detect.search import searched
from trnnm_cli.masks.options import MaskOptions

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


def clip_milliseconds() -> dict[str, float]:
    """Returns the time to search one frame of a panning 720p video, for each mask."""
    scene = np.asarray(Image.open(PHOTO).convert("YCbCr").resize((1500, 800), Image.Resampling.BICUBIC))
    grain = np.random.default_rng(0).integers(0, 5, (50, 720, 1280, 1), np.uint8)
    windows = [scene[step : step + 720, 3 * step : 3 * step + 1280] for step in range(len(grain))]
    clean = [
        (one[..., :1].clip(16, 235) + own, one[::2, ::2, 1:].copy())
        for one, own in zip(windows, grain, strict=True)
    ]
    rows = np.isin(np.arange(720), (200, 500))[:, None, None]
    dead = [(np.where(rows, 16, luma), chroma) for luma, chroma in clean]
    video = SampleFormat(colour="yuv", value_range=(0, 255))

    def milliseconds(frames: list[tuple[Array, Array]], mask: str) -> float:
        pairs = [(frame, None) for frame in frames]
        return 1000 * cpu_seconds(lambda: deque(searched(pairs, video, MaskOptions(mask)), 0)) / len(frames)

    times = {mask: milliseconds(clean, mask) for mask in ("auto", "specks", "strokes")}
    return times | {"auto with two dead rows": milliseconds(dead, "auto")}


def memory_growth(mask: str) -> float:
    """Returns the peak memory of a search of 300 dusty frames, over that of 50."""
    scene, peaks = load(PHOTO), []

    def frame(step: int) -> tuple[tuple[Array], None]:
        picture = np.roll(scene, step, axis=1)[:180, :320].copy()
        picture[37 * step % 170 :, 91 * step % 310 :][:4, :4] = 0
        return (picture,), None

    for count in 5, 50, 300:  # The first run loads the kernels.
        tracemalloc.start()
        deque(searched(map(frame, range(count)), SampleFormat("rgb"), MaskOptions(mask)), 0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return peaks[2] / peaks[1]


def main() -> None:
    small = photo(1000, 1500)
    rows = damage("photo", "rows30", small.shape)
    search, larger = search_seconds(small), search_seconds(photo(2000, 3000))
    fill = cpu_seconds(lambda: trnnm_cli.inpaint(small, rows, effort="fast"))
    print(f"1.5 megapixels: search {search:.2f} s, fill of 30% of the rows at fast {fill:.2f} s of CPU")
    print(f"6 megapixels: search {larger:.2f} s, {larger / search:.1f} times as long")
    print("A 720p frame:", ", ".join(f"{mask} {taken:.0f} ms" for mask, taken in clip_milliseconds().items()))
    growth = max(map(memory_growth, ("specks", "strokes")))
    print(f"Six times the frames take {growth:.2f} times the memory")
    sys.exit(search > fill or larger > 6 * search or growth > 1.5)


if __name__ == "__main__":
    main()
