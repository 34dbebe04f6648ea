import numpy as np
import pytest
from skimage.restoration import inpaint_biharmonic
from support import photo

from trnnm_cli.solvers.smooth import smooth_fill


def test_without_tension_it_is_scikit_images_biharmonic_fill():
    truth = photo(size=(48, 64)).astype(np.float32)
    missing = np.zeros(truth.shape[:2], bool)
    missing[[9, 20, 21, 33], 5:-5] = True
    ours = smooth_fill(truth[None], missing[None, ..., None], tension=0)[0]
    theirs = inpaint_biharmonic(truth, missing, channel_axis=-1)
    assert np.abs(ours - theirs)[missing].mean() < 0.1


def test_a_slope_continues_through_a_wide_hole():
    ramp = np.add.outer(np.arange(96), 2 * np.arange(96)).astype(np.float32)[None, ..., None]
    missing = np.zeros(ramp.shape, bool)
    missing[:, 20:76, 20:76] = True
    assert np.abs(smooth_fill(ramp, missing) - ramp).max() < 2


@pytest.mark.parametrize("still", [True, False])
def test_frames_lend_their_detail_only_where_it_lasts(still):
    textures = np.random.default_rng(0).normal(size=(7, 32, 32, 1)).astype(np.float32)
    clip = textures[[0] * 7] if still else textures
    missing = np.zeros(clip.shape, bool)
    missing[3, 10:20] = True
    share = smooth_fill(clip, missing)[3, 13:17].ravel() @ clip[2, 13:17].ravel() / clip[2, 13:17].size
    assert share > 0.8 if still else abs(share) < 0.3
