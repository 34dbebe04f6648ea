"""Wide holes in clips are filled from other frames. The truth is a photo that a known motion moves."""

import numpy as np
import pytest
from restore_support import error, glide
from scipy import ndimage
from support import photo

from trnnm_cli import inpaint
from trnnm_cli.core.frames import Gaps, SampleFormat
from trnnm_cli.restore.flow_fill import find_holes
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.restore.restorer import Restorer
from trnnm_cli.solvers.motion import flow

LOGO = np.zeros((64, 96), bool)
LOGO[22:40, 36:60] = True


def restored(truth, missing=LOGO, **options):
    return inpaint(np.where(missing[..., None], 0, truth), missing, effort="fast", **options)


def restored_alone(truth, missing=LOGO):
    """Fills each frame as a still, which is the best that can be done without the other frames."""
    masks = np.broadcast_to(missing, truth.shape[:3])
    return np.stack([restored(frame, mask).data for frame, mask in zip(truth, masks, strict=True)])


def rms(filled, truth):
    return np.sqrt(np.mean(np.square(filled.astype(float) - truth)[:, LOGO]))


@pytest.mark.parametrize("step", [(0.3, -1.6), (-2.5, 13.2)])
def test_the_flow_is_carried_across_a_hole_to_a_tenth_of_a_pixel(step):
    here, there = (flow.pyramid(frame.mean(-1) * ~LOGO, ~LOGO) for frame in glide(2, step))
    found = flow.optical_flow(here, there, LOGO.shape, stiffness=2000)[LOGO[:: flow.CELL, :: flow.CELL]]
    assert np.abs(found + step).max() < 0.1


@pytest.mark.parametrize(("step", "share"), [((0.4, 3.3), 0.2), ((1.5, 14.7), 0.6)])
def test_a_pan_shows_what_a_logo_hides(step, share):
    truth = glide(12, step)
    ours = rms(restored(truth).data, truth)
    assert ours < 0.1 * truth[:, LOGO].std()
    assert ours < share * rms(restored_alone(truth), truth)


@pytest.mark.parametrize("frame", [0, 2], ids=["first", "middle"])
def test_a_band_lost_in_one_frame_of_a_pan_comes_from_its_neighbours(frame):
    truth = glide(5, (1.4, 5.3))
    missing = np.zeros(truth.shape[:3], bool)
    missing[frame, 24:40, 16:80] = True
    assert error(restored(truth, missing).data, truth) < 0.35 * error(restored_alone(truth, missing), truth)


def test_the_result_does_not_depend_on_threads_and_its_error_is_estimated():
    truth = glide(10, (0.4, 4.3)) + np.random.default_rng(0).normal(0, 4, (10, 64, 96, 3))
    one, many = (restored(truth, estimate=True, threads=count) for count in (1, 3))
    assert (one.data.tobytes(), one.estimated_rse) == (many.data.tobytes(), many.estimated_rse)
    np.testing.assert_array_equal(one.data[:, ~LOGO], truth[:, ~LOGO])
    assert 1 / 1.5 < one.estimated_rse * np.linalg.norm(truth) / error(one.data, truth) < 1.5


def test_what_the_first_frames_showed_lasts_beyond_the_96_frames_that_are_held():
    truth = glide(1, (0, 0))[..., :1].repeat(120, 0)
    missing = LOGO & (np.arange(120) >= 2)[:, None, None]
    assert rms(restored(truth, missing).data[-4:], truth[-4:]) < 1


def test_nothing_is_taken_from_beyond_a_cut():
    truth = np.concatenate([glide(4, (0, 0)), [photo("chelsea", LOGO.shape)] * 4])
    missing = LOGO & (np.arange(8) >= 4)[:, None, None]
    after = restored(truth, missing).data[4:]
    assert error(after, truth[4:]) < 0.5 * error(np.where(LOGO[..., None], truth[:4], truth[4:]), truth[4:])


def test_subsampled_colour_follows_too_and_excluded_samples_are_not_read():
    def halved(samples):
        return samples.reshape(32, 2, 48, 2, -1).mean((1, 3))

    frames = [(frame[..., :1], halved(frame[..., 1:])) for frame in glide(10, (0.4, 4.3))]
    missing = LOGO[..., None], LOGO[::2, ::2, None]
    excluded = np.zeros_like(missing[0]), np.zeros_like(missing[1])
    excluded[0][26:29, 66:69] = True
    damaged = [
        (
            tuple(
                np.where(a | b, np.nan, plane) for plane, a, b in zip(frame, missing, excluded, strict=True)
            ),
            Gaps(missing, excluded),
        )
        for frame in frames
    ]
    filled = [one.frame for one in Restorer(MethodOptions(effort="fast"), SampleFormat()).restore(damaged)]
    for plane, where in enumerate(missing):
        ours, truth = (np.stack([frame[plane][where[..., 0]] for frame in clip]) for clip in (filled, frames))
        assert error(ours, truth) < 0.15 * error(truth, truth.mean())


def test_thin_and_brief_gaps_are_no_holes():
    missing = np.zeros((5, 64, 96, 1), bool)
    missing[:, 3:9] = missing[2, 30:46] = True
    assert find_holes(missing) is None
    missing[:, 50:57] = True
    assert np.flatnonzero(find_holes(missing)[0].any(1)).tolist() == list(range(50, 57))


def test_a_frame_lost_in_a_fast_pan_comes_from_its_neighbours():
    truth = glide(5, (0.4, 10.3))
    missing = np.zeros(truth.shape[:3], bool)
    missing[2] = True
    assert rms(restored(truth, missing).data[2:3], truth[2:3]) < 0.1 * truth[2, LOGO].std()


def test_other_frames_help_even_where_nearly_all_is_missing():
    truth = glide(10, (0.3, 0.8))
    missing = np.broadcast_to(np.random.default_rng(0).random((10, 1, 96)) < 0.88, truth.shape[:3])
    assert error(restored(truth, missing).data, truth) < 0.8 * error(restored_alone(truth, missing), truth)


def test_a_smooth_scene_that_changes_takes_little_harm_from_other_frames():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(10, 64, 96, 1)), (2, 7, 7, 0))
    truth = ndimage.gaussian_filter(glide(10, (1.3, 0.8)), (0, 4, 4, 0)) + 25 * noise / noise.std()
    missing = np.broadcast_to(np.arange(64)[:, None] // 8 == 3, truth.shape[:3])
    assert error(restored(truth, missing).data, truth) < 1.25 * error(restored_alone(truth, missing), truth)


@pytest.mark.parametrize("size", [(7, 9), (1, 50), (9, 90), (41, 8)], ids=str)
@pytest.mark.parametrize("gain", [0, 1, 1e300])
def test_holes_in_frames_of_any_size_and_scale(size, gain):
    truth = gain * np.random.default_rng(0).random((5, *size, 2))
    missing = np.zeros(truth.shape[:3], bool)
    missing[:, :7, :7] = missing[3] = True
    first, second = (
        inpaint(np.where(missing[..., None], junk, truth), missing, estimate=True, effort="fast")
        for junk in (0, np.nan)
    )
    np.testing.assert_array_equal(first.data, second.data)
    assert np.abs(first.data).max() <= 2 * gain
