"""Cubes whose gaps differ between bands: PSNR on the missing samples over a Gaussian across bands.

    python benchmarks/bands.py DATA [--dates FIRST.npy SECOND.npy]

DATA holds cubes/mall.npy and formats/assorted/msi_31band_u16.tif. `--dates` takes two rasters of one place,
negative where there is no data, and measures what the second adds. Exits with 1 if a target is missed.
"""

import argparse
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from common import estimate_ratio, estimates_hold, verdict
from scipy.spatial import KDTree

import trnnm_cli
from trnnm_cli.core.frames import Array, Mask

PATTERNS = ("dead_columns", "lost_band", "wide_gap", "entries")
CROP = 192


def gaps(case: str, shape: tuple[int, ...]) -> Mask:
    random = np.random.default_rng(zlib.crc32(case.encode()))
    row, column, band = np.indices(shape, sparse=True)
    _, width, bands = shape
    in_run = (band >= bands // 3) & (band < bands // 3 + max(bands // 4, 1))
    draw = {
        "dead_columns": lambda: random.random(shape[1:]) < 0.3,
        "lost_band": lambda: (random.permutation(20)[row % 20] < 15) & (band == bands // 2),
        "wide_gap": lambda: (column >= width // 2) & (column < width // 2 + 16) & in_run,
        "entries": lambda: random.random(shape) < 0.7,
    }
    return np.broadcast_to(draw[case.partition("/")[2]](), shape)


def gaussian(damaged: Array, missing: Mask) -> Array:
    """Each pixel's conditional mean under one Gaussian: 15 rounds of EM from the nearest known pixel."""
    pixels, lost = (
        damaged.reshape(-1, damaged.shape[-1]).astype(float),
        missing.reshape(-1, damaged.shape[-1]),
    )
    places = np.argwhere(np.ones(damaged.shape[:2]))
    for band, gap in zip(pixels.T, lost.T, strict=True):
        band[gap] = band[~gap][KDTree(places[~gap]).query(places[gap])[1]]
    patterns, index = np.unique(lost, axis=0, return_inverse=True)
    members = [np.flatnonzero(index == number) for number in range(len(patterns))]
    residual = np.zeros((lost.shape[1], lost.shape[1]))
    for _ in range(15):
        centre, covariance = pixels.mean(0), np.cov(pixels.T) + residual
        precision = np.linalg.inv(covariance + 1e-7 * covariance.diagonal().mean() * np.eye(len(centre)))
        residual[:] = 0
        for gap, which in zip(patterns, members, strict=True):
            conditional = np.linalg.inv(precision[gap][:, gap])
            pixels[which[:, None], gap] -= (pixels[which] - centre) @ precision[:, gap] @ conditional
            residual[np.ix_(gap, gap)] += conditional * len(which) / len(pixels)
    return pixels.reshape(damaged.shape)


def cubes(data: Path) -> Iterator[bool]:
    toys = tifffile.imread(data / "formats/assorted/msi_31band_u16.tif")[64:192, 64:192]
    gains, ratios = [], []
    for name, cube in (("toys", toys), ("mall", np.load(data / "cubes/mall.npy"))):
        truth = cube.astype(np.float32)
        for case in (f"{name}/{pattern}" for pattern in PATTERNS):
            missing = gaps(case, truth.shape)
            damaged = np.where(missing, 0, truth)
            result = trnnm_cli.inpaint(damaged, missing, estimate=True)
            ours, theirs = (
                np.linalg.norm(fill - truth) for fill in (result.data, gaussian(damaged, missing))
            )
            gains.append(20 * np.log10(theirs / ours))
            ratios.append(estimate_ratio(result, truth))
            print(f"{case:20}{gains[-1]:+6.2f} dB, estimate {ratios[-1]:.2f} of the true RSE", flush=True)
    yield verdict("mean gain in dB", np.mean(gains), least=3.5)
    yield verdict("least gain in dB", min(gains), least=1)
    yield estimates_hold(ratios)


def dates(first: Array, second: Array) -> Iterator[bool]:
    """On the eight crops with most data, hides in each date in turn its own gaps, 16 rows further down."""
    corners = np.ndindex(*(size // CROP for size in first.shape))
    stack = np.stack([first, second])[..., None].astype(np.float32)
    crops = [stack[:, CROP * row :, CROP * column :][:, :CROP, :CROP] for row, column in corners]
    savings, ratios = [], []
    for number, crop in enumerate(sorted(crops, key=lambda crop: np.mean(crop < 0))[:8]):
        truth = np.roll(np.where(crop < 0, np.nan, crop), number, 0)
        hidden = np.zeros(truth.shape, bool)
        hidden[0] = np.roll(np.isnan(truth[0]), 16, 0) & ~np.isnan(truth[0])
        damaged = np.where(hidden, 0, truth)
        both, alone = (trnnm_cli.inpaint(damaged[:n], hidden[:n], estimate=True) for n in (2, 1))
        errors = [np.linalg.norm((result.data[0] - truth[0])[hidden[0]]) for result in (both, alone)]
        savings.append(1 - errors[0] / errors[1])
        ratios.append(estimate_ratio(both, truth))
        print(
            f"crop {number}: {savings[-1]:.0%} less error, estimate {ratios[-1]:.2f} of the true RSE",
            flush=True,
        )
    yield verdict("mean share of the error that a second date removes", np.mean(savings), least=0.25)
    yield estimates_hold(ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--dates", type=Path, nargs=2)
    arguments = parser.parse_args()
    met = [*(dates(*map(np.load, arguments.dates)) if arguments.dates else ()), *cubes(arguments.data)]
    sys.exit(0 if all(met) else 1)
