"""What holds for every shape, type, scale and mask."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from restore_support import error, pan, rows
from support import photo

from trnnm_cli import InputError, inpaint

SHAPES = st.tuples(st.sampled_from([1, 2, 5]), st.integers(1, 19), st.integers(1, 19), st.integers(1, 6))
METHODS = [{"effort": "fast"}, {"effort": "balanced"}, {"effort": "best"}, {"method": "smooth"}]


@pytest.mark.parametrize("options", METHODS, ids=str)
@given(shape=SHAPES, per_channel=st.booleans(), seed=st.integers(0, 99))
def test_known_samples_are_exact_and_hidden_ones_never_read(options, shape, per_channel, seed):
    random = np.random.default_rng(seed)
    samples = random.normal(size=shape).astype(np.float32)
    missing = np.broadcast_to(random.random(shape if per_channel else (*shape[:3], 1)) < 0.4, shape).copy()
    missing[0, 0, 0] = False
    first = inpaint(samples, missing, estimate=True, **options)
    second = inpaint(np.where(missing, np.nan, samples), missing, estimate=True, **options)
    assert first.data.tobytes() == second.data.tobytes()
    assert first.estimated_rse == second.estimated_rse
    np.testing.assert_array_equal(first.data[~missing], samples[~missing])
    assert np.abs(first.data).max() < 20


@pytest.mark.parametrize("options", [*METHODS, {"method": "trnnm"}], ids=str)
@pytest.mark.parametrize("value", [np.uint8(200), np.float32(0.3), np.int16(-7), np.uint8(0)], ids=repr)
def test_a_flat_picture_stays_flat_at_every_border(options, value):
    flat = np.full((30, 34, 3), value)
    for hole in (np.s_[:5, 9:20], np.s_[-5:, 9:20], np.s_[9:20, :5], np.s_[9:20, -5:]):
        missing = np.zeros(flat.shape[:2], bool)
        missing[hole] = True
        np.testing.assert_array_equal(inpaint(flat, missing, **options).data, flat)


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [
        (np.int16, 100, -12000),
        (">u2", 257, 0),
        (np.float16, 1 / 255, 0),
        (np.float32, 1e-8, 0),
        (np.float32, 40, -5000),
        (np.float64, 1e-3, 1e9),
        (np.float64, 1e300, 0),
        (np.int64, 1e16, 0),
    ],
)
def test_quality_is_the_same_at_every_scale(dtype, gain, offset):
    truth = photo(size=(48, 48))
    missing = rows(truth.shape[:2])
    usual = inpaint(truth, missing, estimate=True)
    scaled = inpaint((truth * float(gain) + offset).astype(dtype), missing, estimate=True)
    assert scaled.data.dtype == dtype
    restored = (scaled.data.astype(float) - offset) / gain
    assert error(restored, truth) == pytest.approx(error(usual.data, truth), rel=0.05)
    assert offset or scaled.estimated_rse == pytest.approx(usual.estimated_rse, rel=0.1)


def test_a_flat_channel_without_gaps_changes_nothing():
    colours = photo(size=(32, 32))
    with_alpha = np.dstack([colours, np.full((32, 32), 255, np.uint8)])
    missing = rows((32, 32))
    restored = inpaint(with_alpha, missing[..., None] & (np.arange(4) < 3)).data
    np.testing.assert_array_equal(restored[..., :3], inpaint(colours, missing).data)


def test_a_bilevel_edge_is_continued():
    truth = np.tri(24, 24, dtype=bool)
    missing = np.zeros(truth.shape, bool)
    missing[11:13] = True
    np.testing.assert_array_equal(inpaint(truth, missing).data, truth)


def test_overshoot_is_clipped_and_does_not_wrap():
    peak = np.array([0, 0, 80, 240, 255, 255, 255, 240, 80, 0, 0], np.uint8)[:, None].repeat(20, 1)
    assert (inpaint(peak, peak == 255, method="smooth").data[5] == 255).all()


def test_samples_that_are_not_finite_are_neither_filled_nor_used():
    truth = photo(size=(40, 40)).astype(np.float32)
    holed = truth.copy()
    holed[19, 5:9], holed[22, 30] = np.nan, np.inf
    missing = np.zeros(truth.shape[:2], bool)
    missing[20:22] = True
    restored = inpaint(holed, missing).data
    np.testing.assert_array_equal(restored[~missing], holed[~missing])
    assert error(restored[missing], truth[missing]) < 1.5 * error(inpaint(truth, missing).data, truth)


def test_a_channel_without_a_known_sample_is_left_alone_with_a_warning():
    truth = photo(size=(20, 20))
    missing = np.zeros(truth.shape, bool)
    missing[..., 1] = missing[7] = True
    damaged = np.where(missing, 0, truth)
    result = inpaint(damaged, missing)
    assert not result.data[..., 1].any() and result.data[7, :, 0].all()
    assert "no known sample" in result.warnings[0]


@pytest.mark.parametrize("samples", [photo(size=(20, 20)), pan(30, (8, 8))], ids=["picture", "clip"])
def test_everything_missing_is_an_error(samples):
    with pytest.raises(InputError, match="every sample is missing"):
        inpaint(samples, True)
