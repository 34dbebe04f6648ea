"""Damages the sample data, runs the gallery's commands on it, and draws the pictures.

    python docs/gallery/draw.py [FOLDER]

The damaged files and the results stay in FOLDER, to try the commands on. Without one, the manual's own
pictures are drawn anew.
"""

import contextlib
import re
import shlex
import sys
import tempfile
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile
from PIL import Image

from trnnm_cli.cli.app import app
from trnnm_cli.core.frames import Array
from trnnm_cli.jobs.preview import draw_sheet

HERE = Path(__file__).parent
SAMPLES = HERE.parents[1] / "sample_data"
SIDE = 256
NODATA_TAG = 42113
PROBLEMS = {
    "lines.png": "dead lines",
    "scene.tif": "scan gaps",
    "thermal.png": "uneven lines",
    "specks.png": "specks",
    "pan.npy": "a hole in a clip",
    "cube.npy": "a cube",
    "paper.png": "the paper's experiment",
}
REMOVAL = "portrait.png"


def truths() -> dict[str, Array]:
    astronaut, chelsea = (iio.imread(SAMPLES / f"{name}.png") for name in ("astronaut", "chelsea"))
    cat = chelsea[20 : 20 + SIDE, 110 : 110 + SIDE]
    # Stands in for a spectrometer: each band has its own mixture of the colours, and its own response.
    wavelengths = np.linspace(0, 2, 16)
    mixtures = np.exp(-np.square(wavelengths - np.arange(3)[:, None]) * 2)
    cube = 255 * (astronaut / 255 @ (mixtures / mixtures.sum(0))) ** (0.8 + wavelengths / 5)
    return {
        "lines.png": cat,
        "scene.tif": np.maximum(astronaut, 1),
        "thermal.png": (40 + 0.8 * cat.mean(2)).astype(np.uint8),
        "specks.png": astronaut,
        "pan.npy": np.stack([chelsea[2 * t : 2 * t + SIDE, 50 + 8 * t :][:, :SIDE] for t in range(16)]),
        "cube.npy": cube.astype(np.float32),
        "paper.png": astronaut,
    }


def damage(folder: Path) -> None:
    random, files = np.random.default_rng(0), {name: truth.copy() for name, truth in truths().items()}
    rows, columns = np.ogrid[:SIDE, :SIDE]
    files["lines.png"][random.random(SIDE) < 0.15] = 0
    files["lines.png"][:, [60, 171]] = 255
    files["scene.tif"][(rows - 0.14 * columns) % 32 < 2 + 4 * columns / SIDE] = 0
    files["thermal.png"] = (files["thermal.png"] + random.normal(0, 12, SIDE)).clip(0, 255).astype(np.uint8)
    hit = random.random((SIDE, SIDE)) < 0.04
    files["specks.png"][hit] = 255 * random.integers(2, size=(hit.sum(), 1))
    files["pan.npy"][:, 70:120, 30:90] = 255
    files["cube.npy"][:, random.random((SIDE, 16)) < 0.3] = np.nan
    files[REMOVAL] = iio.imread(SAMPLES / "astronaut.png")
    for name, samples in files.items():
        if name.endswith(".npy"):
            np.save(folder / name, samples)
        elif name.endswith(".tif"):
            tifffile.imwrite(folder / name, samples, extratags=[(NODATA_TAG, "s", 0, "0", False)])
        else:
            iio.imwrite(folder / name, samples)


def run_commands(folder: Path) -> None:
    for command in re.findall(r"^trnnm .*", (HERE.parent / "gallery.md").read_text("utf-8"), re.MULTILINE):
        with contextlib.chdir(folder):
            if status := app(shlex.split(command, comments=True)[1:], standalone_mode=False):
                sys.exit(status)


def before_and_after(folder: Path, name: str) -> tuple[Array, Array]:
    path = folder / name
    damaged = path.with_stem("broken") if name == "paper.png" else path
    read = np.load if path.suffix == ".npy" else iio.imread
    return read(damaged), read(path.with_stem(f"{path.stem}.restored"))


def shown(samples: Array) -> Image.Image:
    """A clip's middle frame, or three of a cube's bands."""
    samples = samples[len(samples) // 2] if samples.ndim == 4 else samples
    samples = samples[..., [1, 8, 14]] if samples.ndim == 3 and samples.shape[2] > 3 else samples
    return Image.fromarray(np.nan_to_num(samples).clip(0, 255).astype(np.uint8)).convert("RGB")


def draw(folder: Path, pictures: Path) -> None:
    damage(folder)
    run_commands(folder)
    pairs = {name: [*map(shown, before_and_after(folder, name))] for name in (*PROBLEMS, REMOVAL)}
    for name, pair in pairs.items():
        sheet = draw_sheet([list(zip(("before", "after"), pair, strict=True))])
        sheet.save(pictures / f"{Path(name).stem}.webp", lossless=True)
    kinds = list(PROBLEMS)[:-1]
    overview = [
        [(PROBLEMS[name], pairs[name][0]) for name in kinds],
        [("", pairs[name][1]) for name in kinds],
    ]
    draw_sheet(overview).save(pictures / "overview.webp", quality=92)


if __name__ == "__main__":
    if sys.argv[1:]:
        Path(sys.argv[1]).mkdir(exist_ok=True)
        draw(Path(sys.argv[1]), Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            draw(Path(scratch), HERE)
