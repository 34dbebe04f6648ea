"""Memory and time for GeoTIFFs that go in blocks.

    python benchmarks/large.py PHOTO FOLDER

Writes tiled GeoTIFFs of four 16-bit bands, with 1.2 and 4.8 GB of samples, to FOLDER, which needs 20 GB.
Each has an empty corner and a stripe of two rows in every 4,000. Exits with 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import tifffile
from common import load, verdict

from trnnm_cli.core.frames import Array

SIDE, TILE = 12288, 512
NODATA_TAG = 42113


def write_scene(path: Path, photo: Array, side: int) -> None:
    bands = np.dstack([photo, photo.mean(2)]).astype(np.uint16) * 16 + 1
    mirrored = np.pad(bands, ((0, bands.shape[0]), (0, bands.shape[1]), (0, 0)), "symmetric")

    def tiles() -> Iterator[Array]:
        for top, left in product(range(0, side, TILE), repeat=2):
            rows, columns = np.ogrid[top : top + TILE, left : left + TILE]
            tile = mirrored[rows % mirrored.shape[0], columns % mirrored.shape[1]]
            tile[(rows % 4000 // 2 == 1000) | (rows + 5 * columns < side // 2)] = 0
            yield tile

    tifffile.imwrite(
        path,
        tiles(),
        shape=(side, side, 4),
        dtype=np.uint16,
        tile=(TILE, TILE),
        bigtiff=True,
        photometric="minisblack",
        planarconfig="contig",
        compression="deflate",
        compressionargs={"level": 1},
        predictor=True,
        extratags=[(NODATA_TAG, "s", 0, "0", False)],
    )


def restore(*arguments: object, command: str = "inpaint") -> tuple[float, float]:
    """The seconds and the peak of memory in MB."""
    began, words = time.perf_counter(), [sys.executable, "-m", "trnnm_cli", command, *map(str, arguments)]
    # A child inherits its parent's peak, so a small launcher starts the command.
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    peak = int(subprocess.check_output([sys.executable, "-c", launcher, *words]))
    return time.perf_counter() - began, peak / 1000


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photo", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--small", action="store_true", help="only the cases of 44 megapixels")
    arguments = parser.parse_args()
    write_scene(small := arguments.folder / "scene6656.tif", load(arguments.photo), 6656)
    cases = {
        "trnnm mask": restore(small, command="mask"),
        "--preview": restore(small, "--preview", arguments.folder / "look.html"),
        "--reference": restore(small, "--reference", small),
    }
    met = [verdict(f"44 megapixels, {name}, peak MB", peak, most=600) for name, (_, peak) in cases.items()]
    if arguments.small:
        return 0 if all(met) else 1
    paths = {side: arguments.folder / f"scene{side}.tif" for side in (SIDE, 2 * SIDE)}
    for side, path in paths.items():
        if not path.exists():
            write_scene(path, load(arguments.photo), side)
    (seconds, memory), (longer, more) = map(restore, paths.values())
    met += [
        verdict("1.2 GB of samples, peak MB", memory, most=1000),
        verdict("4.8 GB of samples, peak MB", more, most=1200),
        verdict("four times the samples, time", longer / seconds, most=5),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
