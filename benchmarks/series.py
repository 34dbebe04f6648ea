"""Time and memory for time series, and the cost of --uncertainty.

    python benchmarks/series.py PHOTO FOLDER

Writes cloudy series of 36 and 365 dates of 512×512 to FOLDER, which needs 2 GB. Exits with 1 if a target
is missed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from common import verdict
from large import restore
from scipy import ndimage

SIDE = 512


def write_series(path: Path, count: int) -> None:
    random = np.random.default_rng(0)

    def field(width: float) -> np.ndarray:
        values = ndimage.zoom(
            ndimage.gaussian_filter(random.normal(size=(SIDE // 4,) * 2), width), 4, order=1
        )
        return values / values.std()

    fixed, seasonal, weather, dates = field(1), field(4), field(2), []
    land = field(20) > 1
    for day in range(count):
        weather = 0.9 * weather + 0.44 * field(2)
        values = 290 + fixed + np.sin(day / 58) * (3 + seasonal) + 0.3 * weather
        dates.append(np.where(land | (field(6) > 0.5), np.nan, values).astype("f4"))
    times = np.datetime64("2020-01-01", "ns") + np.arange(count) * np.timedelta64(1, "D")
    xr.DataArray(np.stack(dates), {"time": times}, ("time", "y", "x"), "sst").to_netcdf(path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photo", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    short, long = (arguments.folder / f"series{count}.nc" for count in (36, 365))
    for path, count in (short, 36), (long, 365):
        if not path.exists():
            write_series(path, count)
    errors = "--uncertainty", arguments.folder / "errors.npy"
    photo = arguments.photo, "--mask", "stripes", "-o", arguments.folder / "photo.png"
    restore(*photo)  # The solver may have to be compiled.
    (seconds, _), (longer, memory) = restore(short), restore(long)
    met = [
        verdict(
            "--uncertainty on a photo, time", restore(*photo, *errors)[0] / restore(*photo)[0], most=1.25
        ),
        verdict("--uncertainty on a series, time", restore(short, *errors)[0] / seconds, most=1.25),
        verdict("365 dates, peak MB", memory, most=1500),
        verdict("ten times the dates, time", longer / seconds, most=12),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
