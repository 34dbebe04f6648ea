"""Precision and recall of `--mask auto` on simulated dead lines, and its false alarms on the clean photos.

python benchmarks/detection.py FOLDER_OF_PHOTOS
"""

import argparse
import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np
from PIL import Image

from trnnm_cli.core.frames import Array, Frame, Mask, SampleFormat
from trnnm_cli.masks.finder import GapFinder
from trnnm_cli.masks.options import MaskOptions

RGB = SampleFormat("rgb", value_range=(0, 255))


@dataclass(frozen=True)
class Damage:
    """Dead lines. A value of None sticks each band at a random level."""

    rows: float = 0
    columns: float = 0
    value: int | None = 0
    width: int = 1
    partial: bool = False
    channels: tuple[int, ...] = (0, 1, 2)

    def applied(self, photo: Array, rng: np.random.Generator) -> tuple[Array, Mask]:
        damaged, truth = photo.copy(), np.zeros(photo.shape[:2], bool)
        for share, samples, mask in (
            (self.rows, damaged, truth),
            (self.columns, damaged.swapaxes(0, 1), truth.T),
        ):
            slots, length = len(mask) // self.width, samples.shape[1]
            for slot in rng.permutation(slots)[: round(share * slots)]:
                size = rng.integers(length // 4, 3 * length // 4) if self.partial else length
                start = rng.integers(length - size + 1)
                band = slice(slot * self.width, (slot + 1) * self.width), slice(start, start + size)
                samples[(*band, self.channels)] = rng.integers(256) if self.value is None else self.value
                mask[band] = True
        return damaged, truth


DAMAGE = {
    "2% of rows, black": Damage(rows=0.02),
    "30% of rows, black": Damage(rows=0.3),
    "50% of columns, white": Damage(columns=0.5, value=255),
    "10% of rows, mid-grey": Damage(rows=0.1, value=128),
    "30% of rows, each at its own level": Damage(rows=0.3, value=None),
    "20% of rows and of columns, black": Damage(rows=0.2, columns=0.2),
    "20% of rows in bands of 8, black": Damage(rows=0.2, width=8),
    "12% of columns in bands of 32, white": Damage(columns=0.12, width=32, value=255),
    "10% of rows in part, black": Damage(rows=0.1, partial=True),
    "10% of rows, green only": Damage(rows=0.1, channels=(1,)),
    "10% of rows in bands of 8, red only": Damage(rows=0.1, width=8, channels=(0,)),
}


def lossless(picture: Array) -> tuple[Frame, SampleFormat]:
    return (picture,), RGB


def jpeg_as_png(picture: Array) -> tuple[Frame, SampleFormat]:
    file = io.BytesIO()
    Image.fromarray(picture).save(file, "JPEG", quality=90)
    return (np.array(Image.open(file)),), RGB


def jpeg(picture: Array) -> tuple[Frame, SampleFormat]:
    return jpeg_as_png(picture)[0], SampleFormat("rgb", value_range=(0, 255), lossy=True)


def h264(picture: Array) -> tuple[Frame, SampleFormat]:
    height, width, _ = picture.shape
    file = io.BytesIO()
    with av.open(file, "w", "matroska") as container:
        stream = container.add_stream("libx264", 25, {"crf": "23"})
        assert isinstance(stream, av.VideoStream)
        stream.height, stream.width = height, width
        for frame in (av.VideoFrame.from_ndarray(picture, "rgb24"), None):
            container.mux(stream.encode(frame))
    with av.open(io.BytesIO(file.getvalue()), "r") as container:
        planes = next(container.decode(video=0)).to_ndarray()
    chroma = planes[height:].reshape(2, height // 2, width // 2).transpose(1, 2, 0)
    return (planes[:height, :, None], chroma), SampleFormat("yuv", value_range=(0, 255), lossy=True)


STORAGE: dict[str, Callable[[Array], tuple[Frame, SampleFormat]]] = {
    "lossless": lossless,
    "JPEG 90": jpeg,
    "JPEG 90 saved as PNG": jpeg_as_png,
    "H.264, CRF 23": h264,
}


def detected(frame: Frame, sample_format: SampleFormat) -> Mask:
    ((_, gaps, *_),) = GapFinder(MaskOptions(), sample_format).mark([frame])
    return np.asarray(gaps.missing[0].any(axis=2))


def read(path: Path) -> Array:
    """As RGB of even size, which H.264 needs."""
    with Image.open(path) as image:
        return np.array(image.convert("RGB").crop((0, 0, image.width // 2 * 2, image.height // 2 * 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean photos, as PNG or JPEG")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    paths = sorted(
        path for path in arguments.folder.glob("*") if path.suffix.lower() in (".png", ".jpg", ".jpeg")
    )
    if not paths:
        parser.error(f"{arguments.folder} holds no PNG or JPEG files")
    photos = [read(path) for path in paths]

    print(f"Precision / recall per pixel, over {len(photos)} photos\n")
    print("| Damage |", " | ".join(STORAGE), "|\n" + "|---" * (1 + len(STORAGE)) + "|")
    for name, damage in DAMAGE.items():
        rng = np.random.default_rng(arguments.seed)
        cases = [damage.applied(photo, rng) for photo in photos]
        truth = np.concatenate([mask.ravel() for _, mask in cases])
        cells = []
        for store in STORAGE.values():
            found = np.concatenate([detected(*store(damaged)).ravel() for damaged, _ in cases])
            hits = np.count_nonzero(found & truth)
            precision = f"{hits / found.sum():.3f}" if found.any() else "–"
            cells.append(f"{precision} / {hits / truth.sum():.3f}")
        print(f"| {name} |", " | ".join(cells), "|")
    alarms = [sum(detected(*store(photo)).any() for photo in photos) for store in STORAGE.values()]
    print("| none: photos with a false alarm |", " | ".join(map(str, alarms)), "|")


if __name__ == "__main__":
    main()
