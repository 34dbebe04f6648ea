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
from trnnm_cli.core.frames import Array, Mask

Tool = Callable[[Array, Mask], Array]


class Run(NamedTuple):
    seconds: float
    psnr: float


def ours(**options: Any) -> Tool:
    return lambda damaged, missing: trnnm_cli.inpaint(damaged, missing, **options).data


TOOLS: dict[str, Tool] = {
    "biharmonic": biharmonic,
    "FSR fast": fsr_fast,
    "fast": ours(effort="fast"),
    "balanced": ours(),
    "best": ours(effort="best"),
    "one thread": ours(threads=1),
    "fast, estimate": ours(effort="fast", estimate=True),
    "balanced, estimate": ours(estimate=True),
}


def race(truth: Array, pattern: str, names: list[str], laps: int) -> list[Run]:
    """Each tool's best time. They take turns, so that a busy spell of the machine slows them all."""
    missing = damage("speed", pattern, truth.shape)
    damaged = np.where(missing[..., None], 0, truth)
    runs: dict[str, list[Run]] = {name: [] for name in names}
    for name in names * laps:
        restored, seconds = timed(partial(TOOLS[name], damaged, missing))
        runs[name].append(Run(seconds, psnr(restored, truth)))
    for name, best in ((name, min(runs[name])) for name in names):
        print(f"  {truth.shape} {pattern}, {name}: {best.seconds:.2f} s, {best.psnr:.2f} dB", flush=True)
    return [min(runs[name]) for name in names]


def measure(photo: Array, clip: Array) -> Iterator[bool]:
    for what, truth, pattern, most in (("photo", photo, "rows30", 1.2), ("clip", clip, "rows60", 2)):
        peer, fast, balanced, alone = race(
            truth, pattern, ["biharmonic", "fast", "balanced", "one thread"], 5
        )
        (best,) = race(truth, pattern, ["best"], 2)
        yield verdict(f"{what}, fast over biharmonic", fast.seconds / peer.seconds, most=1)
        yield verdict(f"{what}, fast's dB over biharmonic", fast.psnr - peer.psnr, least=0.7)
        yield verdict(f"{what}, balanced over biharmonic", balanced.seconds / peer.seconds, most=most)
        yield verdict(f"{what}, one thread over all", alone.seconds / balanced.seconds, least=1.7)
        yield verdict(f"{what}, best over biharmonic", best.seconds / peer.seconds, most=20)

    for effort in ("fast", "balanced"):
        plain, estimated = race(photo[:, :1000], "rows30", [effort, f"{effort}, estimate"], 5)
        yield verdict(
            f"{effort}, with the estimate over without", estimated.seconds / plain.seconds, most=1.15
        )

    peer, balanced = race(photo, "grid60", ["biharmonic", "balanced"], 1)
    yield verdict("grid, biharmonic over balanced", peer.seconds / balanced.seconds, least=8)
    peer, balanced = race(photo[300:700, 500:1000], "rows30", ["FSR fast", "balanced"], 1)
    yield verdict("FSR fast over balanced", peer.seconds / balanced.seconds, least=20)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photo", type=Path)
    parser.add_argument("clip", type=Path)
    arguments = parser.parse_args()
    photo = load(arguments.photo)[:1000, :1500]
    if photo.shape[:2] != (1000, 1500):
        parser.error("the photo must be at least 1500×1000")
    TOOLS["best"](photo[:64, :64], damage("", "rows30", (64, 64, 3)))  # loads the kernels
    missed = [met for met in measure(photo, load(arguments.clip)) if not met]
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
