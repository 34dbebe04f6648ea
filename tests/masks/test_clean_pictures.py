"""`auto` must leave these alone, however much they look like dead lines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from masks_support import marked, through_jpeg, traits_of
from PIL import Image, ImageDraw, ImageFont
from skimage import data
from support import photo

CAT = photo("chelsea")
Y, X = np.indices(CAT.shape[:2])


def noise_floor(sigma):
    return np.random.default_rng(0).normal(0, sigma, (*CAT.shape[:2], 1))


def levels(samples):
    return np.clip(samples, 0, 255).astype(np.uint8)


def page(size):
    image = Image.new("RGB", (451, 300), "white")
    draw = ImageDraw.Draw(image)
    for line, top in enumerate(range(4, 290, size + 3)):
        words = ["The quick brown fox jumps over a lazy dog. ", "HEMMED IN BY 8800 EMBERS "][line // 3 % 2]
        draw.text((4, top), words * 5, "black", ImageFont.load_default(size))
        if line % 4 == 0:
            draw.line((0, top, 451, top), "black")
    return np.array(image)


def chart():
    image = Image.fromarray(levels(np.where((Y % 30 == 9) | (X % 40 == 9), 0, 255))).convert("RGB")
    walks = np.random.default_rng(0).normal(0, 9, (3, 451)).cumsum(axis=1) + 150
    for walk, colour in zip(walks, ("red", "green", "blue"), strict=True):
        ImageDraw.Draw(image).line(list(enumerate(walk)), colour, 2)
    return np.array(image)


def contact_sheet():
    gutter = np.full((256, 4, 3), 255, np.uint8)
    return np.hstack([photo(), gutter, photo("chelsea", (256, 256)), gutter, photo()[::-1]])


def uneven_collage():
    return np.hstack(
        [
            CAT[:, :300],
            np.full((300, 3, 3), 255, np.uint8),
            data.camera()[:300, :180, None] * np.uint8([1, 1, 1]),
        ]
    )


CLEAN = {
    "astronaut": photo,
    "chelsea": lambda: CAT,
    "letterbox": lambda: np.pad(CAT, ((24, 24), (0, 0), (0, 0))),
    "thin black frame": lambda: np.pad(CAT, ((1, 1), (2, 2), (0, 0))),
    "rotated": lambda: np.array(Image.fromarray(CAT).rotate(4, expand=True)),
    "blown-out sky": lambda: levels(CAT + np.maximum(120 - Y, 0)[..., None] * 4),
    "crushed shadows": lambda: levels(photo() * 2.0 - 150),
    "posterised": lambda: np.array(Image.fromarray(CAT).quantize(24).convert("RGB")),
    "fence": lambda: levels(np.where(X[..., None] % 24 < 5, 60 + noise_floor(3), CAT)),
    "small print": lambda: page(9),
    "large print": lambda: page(20),
    "scanned page": lambda: levels(15 + 0.85 * page(13) + noise_floor(4)),
    "chart": chart,
    "hatching": lambda: levels(np.where((Y - 0.2 * X) % 20 < 3, 0, 255)),
    "gradient": lambda: levels(Y * 0.8),
    "contact sheet": contact_sheet,
    "uneven collage": uneven_collage,
    "brick wall": data.brick,
    "chessboard": data.checkerboard,
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_pictures_are_unchanged_also_as_jpeg(name):
    picture = CLEAN[name]()
    for result in (
        marked(picture),
        marked(through_jpeg(picture), sample_format=traits_of(picture, lossy=True)),
    ):
        assert result.found is None
        assert not result.pixels.any()
        assert "--mask rows:" in result.warnings[0]


@pytest.mark.parametrize("size", [9, 14, 30])
def test_a_ruled_page_is_unchanged_after_rough_compression(size):
    rough = through_jpeg(page(size), 60)
    assert marked(rough, sample_format=traits_of(rough, lossy=True)).found is None


@pytest.mark.parametrize(
    "opaque",
    [
        np.hypot(Y - 150, X - 225) < 140,
        (abs(Y - 150) < 140) & (abs(X - 225) < 215),
        (abs(Y - 150) < 60) & (abs(X - 225) < 150) & (Y % 20 < 14),
    ],
    ids=["disc", "thin margin", "striped"],
)
def test_a_logos_background_stays_transparent(opaque):
    logo = levels(np.dstack([CAT * opaque[..., None], 255 * opaque]))
    result = marked(logo)
    assert not result.pixels.any()
    assert np.array_equal(result.frame[0], logo)


@given(st.sampled_from([1, 2, 3, 16, 17, 33, 70]), st.sampled_from([1, 2, 7, 16, 40]), st.integers(1, 5))
@pytest.mark.filterwarnings("error")
def test_flat_and_noisy_pictures_of_any_shape(height, width, channels):
    noise = np.random.default_rng(0).integers(0, 256, (height, width, channels), np.uint8)
    for picture in noise, noise * 0, noise.astype(np.float32), noise > 128:
        assert not marked(picture.view(np.uint8) if picture.dtype == bool else picture).pixels.any()
