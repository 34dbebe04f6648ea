"""`auto` marks nothing in real, undamaged pictures, also after the edits that people make to them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from masks_support import marked, through_jpeg, traits_of
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageFont, ImageOps
from skimage import data

# scikit-image ships these, so nothing is downloaded.
PHOTOS = ["astronaut", "camera", "chelsea", "coffee", "rocket"]
SCIENCE = ["cell", "coins", "hubble_deep_field", "immunohistochemistry", "moon", "retina"]
TEXTURES = ["brick", "clock", "grass", "gravel"]
GRAPHICS = ["checkerboard", "colorwheel", "logo", "page", "text"]


def load(name):
    image = Image.fromarray(getattr(data, name)())
    return image.convert("RGB" if image.mode == "RGBA" else image.mode).reduce(image.width // 700 + 1)


def assert_nothing_is_marked(image):
    """Checks the picture as it is, as a JPEG, and as a JPEG that was saved again in a lossless format."""
    picture = np.array(image)
    for samples, lossy in (picture, False), (through_jpeg(picture, 70), True), (through_jpeg(picture), False):
        result = marked(samples, sample_format=traits_of(samples, lossy=lossy))
        assert result.found is None
        assert not result.pixels.any()


def annotated(image):
    """Adds a caption and a scale bar."""
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(18)
    draw.text((12, 8), "Figure 3: THE SAMPLE after 10 h", "white", font)
    draw.rectangle((20, image.height - 25, 110, image.height - 20), "white")
    draw.text((40, image.height - 48), "50 mm", "white", font)
    return image


def collage(image, other):
    sheet = Image.new("RGB", (image.width + 205, image.height), "white")
    sheet.paste(image)
    sheet.paste(ImageOps.fit(load(other), (200, image.height)), (image.width + 5, 0))
    return sheet


def in_a_document(image):
    """Puts the picture on a page with lines of text and the rules of a table."""
    page = Image.new("RGB", (500, 420), "white")
    page.paste(ImageOps.fit(image, (220, 160)), (140, 20))
    draw = ImageDraw.Draw(page)
    for line, top in enumerate(range(200, 400, 16)):
        draw.text((10, top), "The quick brown fox jumps over 8800 lazy dogs. " * 2, "black")
        if line % 4 == 0:
            draw.line((0, top - 2, 500, top - 2), "black")
    return page


def behind_a_fence(image):
    draw = ImageDraw.Draw(image)
    for left in range(7, image.width, 24):
        draw.rectangle((left, 0, left + 4, image.height), "#3c3c3c")
    noise = np.random.default_rng(0).normal(0, 3, np.shape(image))
    return Image.fromarray((np.array(image) + noise).clip(0, 255).astype(np.uint8))


EDITS = {
    "cropped": lambda image: image.crop((37, 21, 290, 222)),
    "on its side": lambda image: image.transpose(Image.Transpose.ROTATE_90),
    "straightened": lambda image: image.rotate(4, Image.Resampling.BICUBIC, expand=True),
    "shrunk": lambda image: ImageOps.scale(image, 0.45),
    "enlarged": lambda image: ImageOps.scale(image.crop((100, 50, 300, 250)), 2, Image.Resampling.NEAREST),
    "sharpened": lambda image: image.filter(ImageFilter.UnsharpMask(2, 150)),
    "overexposed": lambda image: ImageEnhance.Brightness(image).enhance(1.8),
    "high contrast": lambda image: ImageEnhance.Contrast(image).enhance(2),
    "reduced to a palette": lambda image: image.quantize(24).convert("RGB"),
    "letterboxed": lambda image: ImageOps.expand(image, (0, 24)),
    "framed": lambda image: ImageOps.expand(image, (2, 1)),
    "annotated": annotated,
    "beside a photo": lambda image: collage(image, "moon"),
    "beside a texture": lambda image: collage(image, "grass"),
    "in a document": in_a_document,
    "behind a fence": behind_a_fence,
}


@pytest.mark.parametrize("name", PHOTOS + SCIENCE + TEXTURES + GRAPHICS)
def test_real_pictures_are_left_alone(name):
    assert_nothing_is_marked(load(name))


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", PHOTOS)
def test_edited_photos_are_left_alone(name, edit):
    assert_nothing_is_marked(EDITS[edit](load(name)))


@pytest.mark.parametrize("name", PHOTOS)
def test_the_same_check_notices_one_dead_row(name):
    image = load(name)
    ImageDraw.Draw(image).line((0, 150, image.width, 150), "black")
    with pytest.raises(AssertionError, match="1 dead row"):
        assert_nothing_is_marked(image)


def test_a_clean_picture_gets_advice_on_naming_the_damage():
    assert "--mask rows:" in marked(data.chelsea()).warnings[0]


Y, X = np.indices((300, 451))


@pytest.mark.parametrize(
    "ink", [(Y % 30 == 9) | (X % 40 == 9), (Y - 0.2 * X) % 20 < 3], ids=["grid", "hatching"]
)
def test_a_chart_is_left_alone(ink):
    chart = Image.fromarray(~ink).convert("RGB")
    ImageDraw.Draw(chart).line(list(enumerate(data.chelsea()[150, :, 0].tolist())), "red", 2)
    assert_nothing_is_marked(chart)


@pytest.mark.parametrize(
    "opaque",
    [
        np.hypot(Y - 150, X - 225) < 140,
        (abs(Y - 150) < 140) & (abs(X - 225) < 215),
        (abs(Y - 150) < 60) & (abs(X - 225) < 150) & (Y % 20 < 14),
    ],
    ids=["disc", "thin margin", "striped"],
)
def test_a_cut_outs_background_stays_transparent(opaque):
    cut_out = np.dstack([data.chelsea() * opaque[..., None], 255 * opaque]).astype(np.uint8)
    result = marked(cut_out)
    assert not result.pixels.any()
    assert np.array_equal(result.frame[0], cut_out)


@given(st.sampled_from([1, 2, 3, 16, 17, 33, 70]), st.sampled_from([1, 2, 7, 16, 40]), st.integers(1, 5))
@pytest.mark.filterwarnings("error")
def test_flat_and_noisy_pictures_of_any_shape(height, width, channels):
    noise = np.random.default_rng(0).integers(0, 256, (height, width, channels), np.uint8)
    for picture in noise, noise * 0, noise.astype(np.float32), noise > 128:
        assert not marked(picture.view(np.uint8) if picture.dtype == bool else picture).pixels.any()
