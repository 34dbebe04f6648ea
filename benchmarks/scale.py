"""How time and memory grow with the size of the input and of the damage.

    python benchmarks/scale.py

Inputs are mirrored repeats of the sample files. Needs psutil and idle cores, and about twenty minutes.
Exits with 1 if a target is missed.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import psutil
from common import damage, load, timed, verdict
from PIL import Image

import trnnm_cli
from trnnm_cli.core.frames import Array, Mask

SAMPLES = Path(__file__).resolve().parent.parent / "sample_data"


def photo(height: int, width: int) -> Array:
    small = load(SAMPLES / "chelsea.png")
    return np.pad(small, ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width].copy()


def solve_seconds(samples: Array, missing: Mask, repeats: int = 1) -> float:
    seconds = timed(lambda: trnnm_cli.inpaint(samples, missing), repeats)[1]
    print(f"  {samples.shape}, {missing.mean():.2%} missing: {seconds:.2f} s", flush=True)
    return seconds


def clip(folder: Path, frames: int, size: str) -> Path:
    path = folder / f"{frames}-{size}.mp4"
    source = ["-stream_loop", "-1", "-i", str(SAMPLES / "city.mp4")]
    shape = ["-frames:v", str(frames), "-s", size, "-preset", "veryfast"]
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", *source, *shape, path], check=True)
    return path


def command(path: Path, *options: str) -> tuple[float, float]:
    """The wall time, and the peak of resident MB over the command and its children."""
    began, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "trnnm_cli", "inpaint", path, "--quiet", *options])
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children())))
        time.sleep(0.05)
    if process.returncode:
        sys.exit(f"trnnm exited with {process.returncode}")
    seconds = time.perf_counter() - began
    print(f"  {path.name} {' '.join(options)}: {seconds:.1f} s, {peak / 1e6:.0f} MB", flush=True)
    return seconds, peak / 1e6


def measure(folder: Path) -> Iterator[bool]:
    small, large = photo(950, 1263), photo(3000, 4000)
    tenth = solve_seconds(small, damage("", "rows30", small.shape), 2)
    whole = solve_seconds(large, damage("", "rows30", large.shape))
    yield verdict("time for ten times the pixels", whole / tenth, most=12)
    stripe = np.zeros(large.shape[:2], bool)
    stripe[1400:1402] = True
    yield verdict("one stripe over 30% of rows", solve_seconds(large, stripe, 2) / whole, most=0.05)

    Image.fromarray(photo(4000, 6000)).save(folder / "24mp.png", compress_level=1)
    yield verdict("MB for 24 megapixels", command(folder / "24mp.png", "--mask", "stripes")[1], most=1500)

    short, long = (command(clip(folder, frames, "320x240"), "--mask", "stripes") for frames in (30, 300))
    yield verdict("time for ten times the frames", long[0] / short[0], most=12)
    yield verdict("memory for ten times the frames", long[1] / short[1], most=1.2)
    megabytes = command(clip(folder, 50, "1920x1080"), "--mask", "stripes", "--effort", "fast")[1]
    yield verdict("MB for 1080p", megabytes, most=2000)

    logo = ("--mask", "box:500,300,200,100")
    short, long = (command(clip(folder, frames, "1280x720"), *logo) for frames in (120, 360))
    yield verdict("MB for a logo in 720p", long[1], most=2000)
    yield verdict("memory for three times the frames, with a logo", long[1] / short[1], most=1.2)

    random = np.random.default_rng(0)
    cube = photo(512, 512).astype(np.float32) @ random.random((3, 200), np.float32).cumsum(1)
    np.save(folder / "cube.npy", cube + random.standard_normal(cube.shape, np.float32))
    np.save(folder / "dead.npy", np.broadcast_to(random.random(cube.shape[1:]) < 0.3, cube.shape))
    megabytes = command(folder / "cube.npy", "--mask", str(folder / "dead.npy"))[1]
    yield verdict("MB for 200 bands", megabytes, most=2000)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        missed = [met for met in measure(Path(scratch)) if not met]
    sys.exit(1 if missed else 0)
