import numpy as np
import pytest
from skimage import metrics
from support import photo

from trnnm_cli import inpaint_file
from trnnm_cli.core.metrics import Comparison


def noisy(truth):
    return (truth + np.random.default_rng(0).normal(0, 9, truth.shape)).clip(0, 255).astype(np.uint8)


def test_agrees_with_scikit_image():
    truth = photo("chelsea")  # higher than one strip
    restored = noisy(truth)
    comparison = Comparison((0, 255))
    comparison.add(restored, truth)
    assert comparison.rse == pytest.approx(metrics.normalized_root_mse(truth, restored))
    assert comparison.psnr == pytest.approx(metrics.peak_signal_noise_ratio(truth, restored))
    assert comparison.ssim == pytest.approx(metrics.structural_similarity(truth, restored, channel_axis=-1))


@pytest.mark.parametrize("gain", [1e-200, 1, 1e200])
def test_floats_of_any_size_are_measured_and_voids_do_not_count(gain):
    truth = photo(size=(40, 40)).astype(float)
    restored = noisy(truth).astype(float)
    excluded = np.zeros((40, 40, 1), bool)
    excluded[30:] = True
    comparison = Comparison((0, np.ptp(truth[:30]) * gain))
    comparison.add(np.where(excluded, 0, restored) * gain, truth * gain, excluded)
    truth, restored, peak = truth[:30], restored[:30], np.ptp(truth[:30])
    assert comparison.psnr == pytest.approx(metrics.peak_signal_noise_ratio(truth, restored, data_range=peak))
    assert comparison.ssim == pytest.approx(
        metrics.structural_similarity(truth, restored, channel_axis=-1, data_range=peak)
    )


def test_what_is_undefined_is_none():
    comparison = Comparison((0, 255))
    comparison.add(np.zeros((3, 3, 1), np.uint8), np.zeros((3, 3, 1), np.uint8))
    assert (comparison.rse, comparison.psnr, comparison.ssim) == (None, None, None)


def test_the_scores_of_a_float_clip_do_not_depend_on_the_order_of_its_frames(tmp_path):
    clip = np.stack([photo(size=(24, 24)) * gain for gain in (0.01, 1.0, 30.0)])
    damaged = clip + np.random.default_rng(0).normal(0, 0.5, clip.shape)
    expected = np.mean(
        [
            metrics.structural_similarity(*pair, channel_axis=-1, data_range=np.ptp(clip))
            for pair in zip(clip, damaged, strict=True)
        ]
    )
    for order in (1, -1):
        np.save(tmp_path / "truth.npy", clip[::order])
        np.save(tmp_path / "a.npy", damaged[::order])
        report = inpaint_file(tmp_path / "a.npy", mask="nodata", reference=tmp_path / "truth.npy").report
        assert report["ssim"] == pytest.approx(expected)
