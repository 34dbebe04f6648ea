"""Measures batches: one call against many, two workers against one, and the parent's memory.

    python benchmarks/batch.py [--files 100]

Needs psutil, and at least two idle cores. Exits with 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from common import verdict
from PIL import Image

SAMPLE = Path(__file__).resolve().parent.parent / "sample_data" / "astronaut.png"
COMMAND = [sys.executable, "-m", "trnnm_cli", "inpaint", "--mask", "stripes", "--quiet"]
SMALL_SIDE = 64
LARGE_SIDE = 256


def make_pictures(folder: Path, count: int, side: int) -> Path:
    """Different crops of the sample photo."""
    folder.mkdir()
    photo = np.asarray(Image.open(SAMPLE))
    for index, shift in enumerate(np.random.default_rng(0).integers(0, len(photo), (count, 2))):
        Image.fromarray(np.roll(photo, shift, (0, 1))[:side, :side]).save(folder / f"{index}.png")
    return folder


def seconds(*arguments: str | Path) -> float:
    with tempfile.TemporaryDirectory() as out:
        started = time.perf_counter()
        subprocess.run([*COMMAND, *arguments, "-o", out], check=True)
        return time.perf_counter() - started


def parent_megabytes(*arguments: str | Path) -> float:
    """The highest resident size of the first process, sampled every 20 ms."""
    with tempfile.TemporaryDirectory() as out:
        process, peak = psutil.Popen([*COMMAND, *arguments, "-o", out]), 0
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
    if process.returncode:
        sys.exit(f"trnnm exited with {process.returncode}")
    return peak / 1e6


def main(files: int) -> bool:
    with tempfile.TemporaryDirectory() as name:
        small = make_pictures(Path(name, "small"), files, SMALL_SIDE)
        large = make_pictures(Path(name, "large"), files, LARGE_SIDE)
        many = make_pictures(Path(name, "many"), 10 * files, SMALL_SIDE)
        seconds(small / "0.png")  # Compiles the kernels, if they are not cached yet.

        apart, together = sum(map(seconds, sorted(small.iterdir()))), seconds(small)
        what = f"{files} calls against one, on {SMALL_SIDE}×{SMALL_SIDE} pictures"
        met = verdict(f"{what}, {apart:.1f} s over {together:.1f} s", apart / together, least=3)

        one, two = seconds(large, "--jobs", "1", "--threads", "1"), seconds(large, "--jobs", "2")
        what = f"one job on one thread against --jobs 2, on {files} {LARGE_SIDE}×{LARGE_SIDE} pictures"
        met &= verdict(f"{what}, {one:.1f} s over {two:.1f} s", one / two, least=1.7)

        more, fewer = (parent_megabytes(folder, "--method", "smooth") for folder in (many, small))
        what = f"the parent's memory with {10 * files} files against {files}"
        return met & verdict(f"{what}, {more:.0f} MB over {fewer:.0f} MB", more / fewer, most=1.1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--files", type=int, default=100, help="pictures in a batch (default: 100)")
    sys.exit(not main(parser.parse_args().files))
