"""Makes the practice files of the guides from the sample data, and draws the guides' pictures.

python docs/guides/draw.py FOLDER   writes the practice files into FOLDER
python docs/guides/draw.py          runs the guides' commands on them, and draws the pictures anew
"""

import re
import shlex
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile
from PIL import Image, ImageDraw
from scipy import ndimage

from trnnm_cli.cli.app import app
from trnnm_cli.core.frames import Array
from trnnm_cli.jobs.preview import draw_sheet

HERE = Path(__file__).resolve().parent
SAMPLES = HERE.parents[1] / "sample_data"
SIDE = 256
NODATA_TAG = 42113
SCANS = ("scans/a.png", "scans/b.png", "scans/c.png")
PICTURES = {
    "lines": {"lines.png": "dead lines", "thermal.png": "uneven lines"},
    "photos": {"portrait.png": "things to remove", "print.png": "a crease", "specks.png": "specks"},
    "video": {"tape.mkv": "a logo", "film.mkv": "dust"},
    "rasters": {"scene.tif": "scan gaps"},
    "pipelines": {name: name for name in SCANS},
}
"""The practice files that each picture shows, with their captions."""
OVERVIEW = {
    "broken.png": "30% of the rows lost",
    "astronaut.restored.png": "the paper's method",
    "default.png": "the default method",
    "portrait.png": "two badges and a shuttle",
    "portrait.restored.png": "removed",
}


def truths() -> dict[str, Array]:
    astronaut, chelsea = (iio.imread(SAMPLES / f"{name}.png") for name in ("astronaut", "chelsea"))
    cat = chelsea[20 : 20 + SIDE, 110 : 110 + SIDE]
    pan = np.stack([chelsea[50 + 2 * t :, 50 + 8 * t :][:128, :192] for t in range(14)])
    return {
        "astronaut.png": astronaut,
        "portrait.png": astronaut,
        "specks.png": astronaut,
        "scene.tif": np.maximum(astronaut, 1),
        "lines.png": cat,
        "print.png": cat,
        "thermal.png": (40 + 0.8 * cat.mean(2)).astype(np.uint8),
        "tape.mkv": pan,
        "film.mkv": pan[:7],
    } | dict(zip(SCANS, (astronaut[10:138, 50:178], cat[40:168, :128], astronaut[128:, :128]), strict=True))


def damaged() -> dict[str, Array]:
    random, files = np.random.default_rng(0), {name: truth.copy() for name, truth in truths().items()}
    rows, columns = np.ogrid[:SIDE, :SIDE]
    files["lines.png"][random.random(SIDE) < 0.15] = 0
    files["lines.png"][:, [60, 171]] = 255
    files["scene.tif"][(rows - 0.14 * columns) % 32 < 2 + 4 * columns / SIDE] = 0
    files["thermal.png"] = (files["thermal.png"] + random.normal(0, 12, SIDE)).clip(0, 255).astype(np.uint8)
    hit = random.random((SIDE, SIDE)) < 0.04
    files["specks.png"][hit] = 255 * random.integers(2, size=(hit.sum(), 1))
    crease = Image.new("1", (SIDE, SIDE))
    ImageDraw.Draw(crease).line([(0, 62), (70, 48), (120, 55), (190, 30), (255, 38)], 1, width=3)
    files["print.png"][np.array(crease)] = 245
    files["tape.mkv"][:, 40:76, 40:84] = 255
    for frame in files["film.mkv"][1:-1]:
        for top, left in random.integers(20, (108, 172), (5, 2)):
            frame[np.hypot(rows - top, columns - left)[:128, :192] < 3.5] = 250
    for name in SCANS:
        files[name][random.random(128) < 0.1] = 0
    return files


def sea() -> Array:
    """Returns 24 daily maps of temperature in kelvin, with NaN on land."""
    random = np.random.default_rng(0)
    eddies = ndimage.gaussian_filter(random.normal(size=(24, 64, 80)), (4, 5, 5))
    days, rows, columns = np.ogrid[:24, :64, :80]
    kelvin = 290 + rows / 30 + np.sin(days / 5) + 0.8 * eddies / eddies.std()
    kelvin += random.normal(0, 0.05, kelvin.shape)
    return np.where(rows + 4 * np.sin(columns / 7) < 22 - columns / 3, np.nan, kelvin).astype(np.float32)


def write_cloudy_sea(path: Path) -> None:
    import xarray as xr

    kelvin = sea()
    clouds = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=kelvin.shape), (0, 5, 5))
    kelvin[clouds > np.quantile(clouds, 0.65)] = np.nan
    coordinates = {
        "time": np.datetime64("2020-06-01", "ns") + np.arange(24) * np.timedelta64(1, "D"),
        "lat": np.linspace(38, 35, 64),
        "lon": np.linspace(0, 4, 80),
    }
    xr.DataArray(kelvin, coordinates, name="sst", attrs={"units": "K"}).to_netcdf(path)


def write_practice_files(folder: Path) -> None:
    (folder / "scans").mkdir(parents=True, exist_ok=True)
    for name, samples in damaged().items():
        if name.endswith(".mkv"):
            iio.imwrite(folder / name, samples, plugin="pyav", codec="ffv1", out_pixel_format="bgr0")
        elif name.endswith(".tif"):
            tifffile.imwrite(folder / name, samples, extratags=[(NODATA_TAG, "s", 0, "0", False)])
        else:
            iio.imwrite(folder / name, samples)
    try:
        write_cloudy_sea(folder / "sst.nc")
    except ImportError:
        print('sst.nc was left out; it needs pip install ".[science]"', file=sys.stderr)


def run_guides() -> None:
    """Runs the guides' `sh` and `python` blocks, but not the shell recipes under `###` headings."""
    for guide in sorted(HERE.glob("*.md")):
        text = re.sub(r"^### .*?(?=^## |\Z)", "", guide.read_text("utf-8"), flags=re.M | re.S)
        for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.M | re.S):
            if language == "python":
                exec(block, {})
                continue
            for command in block.splitlines():
                arguments = shlex.split(command, comments=True)[1:]
                if arguments[0] != "mask":
                    arguments.append("--jobs=1")  # Starting workers would take longer than the work.
                if status := app(arguments, standalone_mode=False):
                    raise RuntimeError(f"{command} ended with status {status}")


def before_and_after(folder: Path, name: str) -> tuple[Array, Array]:
    path = folder / name
    before = path.with_stem("broken") if name == "astronaut.png" else path
    after = folder / "out" / path.name if name in SCANS else path.with_stem(f"{path.stem}.restored")
    plugin = "pyav" if path.suffix == ".mkv" else None
    return iio.imread(before, plugin=plugin), iio.imread(after, plugin=plugin)


def shown(samples: Array) -> Image.Image:
    """Returns a picture, or the middle frame of a clip."""
    return Image.fromarray(samples[len(samples) // 2] if samples.ndim == 4 else samples).convert("RGB")


def draw(folder: Path, pictures: Path) -> None:
    write_practice_files(folder)
    with chdir(folder):
        run_guides()
    for picture, captions in PICTURES.items():
        pairs = [
            list(zip((caption, "after"), map(shown, before_and_after(folder, name)), strict=True))
            for name, caption in captions.items()
        ]
        rows = list(zip(*pairs, strict=True)) if pairs[2:] else [[one for pair in pairs for one in pair]]
        draw_sheet(rows).save(pictures / f"{picture}.webp", quality=92)
    panels = [(caption, shown(iio.imread(folder / name))) for name, caption in OVERVIEW.items()]
    draw_sheet([panels]).save(pictures / "overview.webp", quality=92)
    draw_sheet([panels[:3]]).save(pictures / "paper.webp", quality=92)
    Image.open(folder / "sst.png").save(pictures / "series.webp", quality=92)


if __name__ == "__main__":
    if sys.argv[1:]:
        write_practice_files(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            draw(Path(scratch), HERE / "pictures")
