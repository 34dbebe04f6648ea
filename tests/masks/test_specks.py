"""`specks`, and what lasts one frame of a clip."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from masks_support import marked, marked_clip, painted, precision_and_recall, through_jpeg
from scipy import ndimage
from support import photo

CAT = photo("chelsea")[50:250, 100:340]
Y, X = np.indices((120, 160))


def pan(frames=7):
    return np.array([CAT[step : step + 120, 3 * step : 3 * step + 160] for step in range(frames)])


def found_in(clip, spec):
    return np.array([result.pixels for result in marked_clip(list(clip), spec)])


def test_hot_pixels_are_found_in_their_channel_and_auto_only_points_to_them():
    truth = np.random.default_rng(0).random(CAT.shape) < 0.003
    damaged = np.where(truth, np.where(CAT < 140, CAT + 100, 0), CAT)
    assert min(precision_and_recall(marked(damaged, "specks").missing, truth)) >= 0.98
    result = marked(damaged)
    assert not result.pixels.any()
    assert "specks" in result.warnings[-1]
    assert "specks" not in " ".join(marked(CAT).warnings)


def test_dense_salt_and_pepper():
    draw = np.random.default_rng(0).random(CAT.shape[:2])
    damaged = painted(painted(CAT, draw < 0.3, 0), draw < 0.15, 255)
    assert min(precision_and_recall(marked(damaged, "specks").pixels, draw < 0.3)) >= 0.99


@pytest.mark.parametrize("hits", [1, 60])
def test_cosmic_rays_go_and_stars_stay(hits):
    random = np.random.default_rng(0)
    stars, truth = np.zeros((2, 200, 200))
    stars[10::30, 10::30] = random.uniform(1e3, 2e5, (7, 7))
    sky = random.poisson(100 + ndimage.gaussian_filter(stars, 1.1)).astype("f4")
    for (y, x), slope in zip(
        random.integers(0, 6, (hits, 2)) * 30 + 17, random.uniform(0, 1, hits), strict=True
    ):
        truth[y + (slope * np.arange(12)).astype(int), x + np.arange(12)] = random.uniform(1500, 4000, 12)
    assert np.array_equal(marked(sky + truth.astype("f4"), "specks").pixels, truth > 0)


def test_a_wire_is_no_track():
    sky = np.random.default_rng(0).poisson(100, (120, 160)).astype("f4")
    assert not marked(sky + 3000 * (Y == X // 2).astype("f4"), "specks").pixels.any()


def test_clean_photos_and_clips_keep_nearly_every_pixel():
    assert marked(photo(), "specks").pixels.sum() <= 10
    assert not found_in(pan(), "specks").any()


@pytest.mark.parametrize("repeats", [1, 2])
def test_dust_goes_and_a_flying_ball_stays(repeats):
    clip, truth = pan(), np.zeros((7, 120, 160), bool)
    for step, frame in enumerate(clip):
        frame[np.hypot(Y - 20 - 5 * step, X - 20 - 4 * step) < 3] = 225
        truth[step] = np.hypot(Y - 100 + 13 * (step % 3), X - 15 - 21 * step) < 3
        frame[truth[step]] = 250 if step % 2 else 5
    found, truth = found_in(clip.repeat(repeats, axis=0), "specks"), truth.repeat(repeats, axis=0)
    inner = slice(repeats, -repeats)  # at an end, a repeated frame has no other on one side
    assert min(precision_and_recall(found[inner], truth[inner])) >= 0.95


def test_soft_dust_goes_from_grainy_flickering_film():
    random = np.random.default_rng(0)
    clip = (pan() / 2 + 100) * random.normal(1, 0.03, (7, 1, 1, 1)) + random.normal(0, 4, (7, 120, 160, 1))
    cover = np.array([np.exp(-(np.hypot(Y - 60, X - 20 - 19 * step) ** 2) / 12) for step in range(7)])
    found = found_in((clip * (1 - 0.7 * cover[..., None])).clip(0, 255).astype("u1"), "specks")
    assert found[cover > 0.4].mean() > 0.8
    assert found[cover < 0.01].mean() < 1e-3


def test_stuck_clusters_are_listed_one_by_one():
    damaged, boxes = CAT.copy(), []
    for index, (y, x) in enumerate(np.ndindex(6, 7)):
        boxes.append([15 + 33 * x, 15 + 33 * y, 1 + index % 3, 1 + index // 3 % 3])
        damaged[15 + 33 * y :][: boxes[-1][3], 15 + 33 * x :][:, : boxes[-1][2]] = 255 * (index % 2)
    result = marked(damaged, "specks")
    assert result.pixels[(damaged != CAT).any(axis=2)].all()
    assert all(box in [one["box"] for one in result.damage if one["kind"] == "specks"] for box in boxes)


def test_hot_pixels_go_after_demosaicing_and_jpeg():
    hot = np.zeros(CAT.shape)
    for index, (y, x) in enumerate(np.ndindex(5, 6)):
        hot[20 + 40 * y, 20 + 40 * x, index % 3] = 170
    spread = ndimage.convolve(hot, np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])[..., None])
    found = marked(through_jpeg((0.3 * CAT + spread).astype("u1"), 95), "specks").pixels
    assert found[hot.any(axis=2)].mean() > 0.9
    assert found.mean() < 0.02


def test_spots_on_a_ring_stay_and_specks_with_much_light_are_warned_of():
    random = np.random.default_rng(0)
    ring = (
        np.exp(-((np.hypot(*np.ogrid[-150:150, -150:150]) - 130) ** 2))
        * 300
        * random.lognormal(0, 1.5, (300, 300))
    )
    picture = random.poisson(50 + ring).astype("i4")
    assert picture[marked(picture, "specks").pixels].sum() < 0.01 * picture.sum()
    picture = random.poisson(50, Y.shape).astype("i4")
    picture[10::20, 10::20] = 20_000
    assert "of the picture's light" in marked(picture, "specks").warnings[-1]


def test_tape_dropouts_go_and_a_moving_dash_stays():
    clip, truth = pan(), np.zeros((7, 120, 160), bool)
    for step, frame in enumerate(clip):
        frame[8 + 2 * step, 30 + 3 * step : 62 + 3 * step] = 245 + 9 * (X[0, :32, None] % 2)
        truth[step, 40 + step * 37 % 70, 12 * step : 12 * step + 36] = True
    clip[truth] = np.random.default_rng(0).normal(235, 14, (truth.sum(), 1)).clip(0, 255)
    assert min(precision_and_recall(found_in(clip, "auto"), truth)) >= 0.95


def test_clipped_highlights_stay_among_hot_pixels():
    bright = (1.7 * CAT).clip(0, 255).astype("u1")
    truth = (np.random.default_rng(0).random(bright.shape) < 0.003) & (bright < 140)
    assert min(precision_and_recall(marked(np.where(truth, 255, bright), "specks").missing, truth)) >= 0.8


def test_soft_specks_go_from_a_photo_and_stay_on_a_night_sky():
    spots = np.zeros(CAT.shape[:2])
    spots[12::25, 12::25] = 1
    cover = ndimage.gaussian_filter(spots, 0.9)[..., None] * 4
    spotted = ndimage.gaussian_filter(CAT, (1.5, 1.5, 0)) * (1 - cover)
    assert marked(spotted.astype("u1"), "specks").pixels[spots > 0].mean() > 0.7
    sky = np.random.default_rng(0).normal(20, 2, CAT.shape) + 220 * cover
    assert not marked(sky.astype("u1"), "specks").pixels.any()


@given(st.sampled_from([1, 2, 3, 17, 70]), st.sampled_from([1, 2, 7, 40]), st.integers(1, 5))
@pytest.mark.filterwarnings("error")
def test_flat_and_noisy_pictures_of_any_shape_are_searched_without_fault(height, width, channels):
    noise = np.random.default_rng(0).normal(100, 5, (height, width, channels))
    for picture in noise.astype("u1"), 0 * noise, np.where(noise > 108, np.nan, noise), np.nan * noise:
        found = marked(picture, "specks").pixels
        assert found.shape == (height, width)
        assert found.size < 100 or not found.any()  # Fewer pixels say too little about the noise.
