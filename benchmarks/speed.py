"""The patch method's speed beside other tools, on all cores.

    python benchmarks/speed.py PHOTO CLIP.npy

PHOTO is cut to 1500×1000. Needs the `bench` extra and idle cores. Exits with 1 if a target is missed.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import biharmonic, damage, fsr_fast, load, psnr, timed, verdict

import trnnm_cli
from trnnm_cli.frames import Array, Mask


class Run(NamedTuple):
    seconds: float
    psnr: float


def ours(damaged: Array, missing: Mask, **options: Any) -> Array:
    return trnnm_cli.inpaint(damaged, missing, **options).data


def run(truth: Array, pattern: str, tool: Callable[..., Array], repeats: int = 2, **options: Any) -> Run:
    missing = damage("speed", pattern, truth.shape)
    restored, seconds = timed(
        partial(tool, np.where(missing[..., None], 0, truth), missing, **options), repeats
    )
    result = Run(seconds, psnr(restored, truth))
    print(
        f"  {truth.shape} {pattern} {tool.__name__} {options}: {seconds:.2f} s, {result.psnr:.2f} dB",
        flush=True,
    )
    return result


def measure(photo: Array, clip: Array) -> Iterator[bool]:
    peer = run(photo, "rows30", biharmonic)
    fast, balanced = (run(photo, "rows30", ours, 3, effort=effort) for effort in ("fast", "balanced"))
    yield verdict("fast, time over biharmonic's", fast.seconds / peer.seconds, most=1)
    yield verdict("fast, dB over biharmonic", fast.psnr - peer.psnr, least=0.7)
    yield verdict("balanced, time over biharmonic's", balanced.seconds / peer.seconds, most=3)
    alone = run(photo, "rows30", ours, threads=1)
    yield verdict("one thread over all", alone.seconds / balanced.seconds, least=1.7)
    best = run(photo, "rows30", ours, 1, effort="best")
    yield verdict("best over balanced", best.seconds / balanced.seconds, most=10)

    megapixel = photo[:, :1000]
    for effort in ("fast", "balanced"):
        plain, estimated = (
            run(megapixel, "rows30", ours, 3, effort=effort, estimate=on) for on in (False, True)
        )
        yield verdict(
            f"{effort}, with the estimate over without", estimated.seconds / plain.seconds, most=1.15
        )

    ratio = run(photo, "grid60", biharmonic, 1).seconds / run(photo, "grid60", ours).seconds
    yield verdict("grid, biharmonic's time over balanced", ratio, least=8)
    crop = photo[300:700, 500:1000]
    ratio = run(crop, "rows30", fsr_fast, 1).seconds / run(crop, "rows30", ours).seconds
    yield verdict("FSR fast's time over balanced", ratio, least=20)

    peer = run(clip, "rows60", biharmonic)
    fast, balanced = (run(clip, "rows60", ours, effort=effort) for effort in ("fast", "balanced"))
    yield verdict("clip, fast over biharmonic", fast.seconds / peer.seconds, most=1)
    yield verdict("clip, balanced over biharmonic", balanced.seconds / peer.seconds, most=2)
    alone, best = run(clip, "rows60", ours, threads=1), run(clip, "rows60", ours, 1, effort="best")
    yield verdict("clip, one thread over all", alone.seconds / balanced.seconds, least=1.7)
    yield verdict("clip, best over balanced", best.seconds / balanced.seconds, most=10)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photo", type=Path)
    parser.add_argument("clip", type=Path)
    arguments = parser.parse_args()
    photo = load(arguments.photo)[:1000, :1500]
    if photo.shape[:2] != (1000, 1500):
        parser.error("the photo must be at least 1500×1000")
    ours(photo[:64, :64], damage("", "rows30", (64, 64, 3)), effort="best")  # loads the kernels
    missed = [met for met in measure(photo, load(arguments.clip)) if not met]
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
