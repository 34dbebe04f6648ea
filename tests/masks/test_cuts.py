"""A clip is divided at its cuts, and only there."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import photo

from trnnm_cli import inpaint


def shot(name, frames=8, speed=2):
    return np.stack([photo(name)[60:156, 100 + speed * frame :][:, :128] for frame in range(frames)])


ONE, OTHER = shot("astronaut"), shot("chelsea")
JOINED = np.concatenate([ONE, OTHER])
FADE = np.linspace(1, 0, 8)[:, None, None, None]


def edited(clip, where, value):
    clip = clip.copy()
    clip[where] = value
    return clip


CLIPS = {
    "a cut": (JOINED, [8]),
    "two cuts": (np.concatenate([JOINED, ONE[:, ::-1]]), [8, 16]),
    "a cut between letterbox bars": (edited(JOINED, np.s_[:, np.r_[:18, 78:96]], 0), [8]),
    "a cut under a subtitle": (edited(JOINED, np.s_[:, 78:88, 20:110:3], 255), [8]),
    "a cut after a black frame": (edited(JOINED, 7, 0), [8]),
    "a fast pan": (shot("chelsea", 12, 14), []),
    "a flash": (edited(ONE, 4, np.minimum(4.0 * ONE[4] + 100, 255)), []),
    "a frame of noise": (edited(ONE, 4, np.random.default_rng(0).integers(0, 255, ONE[4].shape)), []),
    "lost frames": (edited(ONE, np.s_[3:5], 0), []),
    "a fade through black": (np.concatenate([ONE * FADE, OTHER * FADE[::-1]]).astype("u1"), []),
    "a dissolve": (
        np.concatenate([ONE[::-1], ONE * FADE + OTHER * FADE[::-1], OTHER[::-1]]).astype("u1"),
        [],
    ),
    "noise": (np.random.default_rng(0).integers(0, 255, JOINED.shape, "u1"), []),
}


@pytest.mark.parametrize("name", CLIPS)
def test_where_shots_begin(name):
    clip, cuts = CLIPS[name]
    assert inpaint(clip, False).details["cuts"] == cuts


@pytest.mark.parametrize("lost", ["rows", "hole"])
def test_no_fill_reaches_across_a_cut(lost):
    missing = np.zeros(JOINED.shape[:3], bool)
    if lost == "rows":
        missing[np.random.default_rng(0).random(missing.shape[:2]) < 0.6] = True
    else:
        missing[:, 50:70, 20:100] = True
    apart = [inpaint(JOINED[part], missing[part], effort="fast").data for part in (np.s_[:8], np.s_[8:])]
    assert_array_equal(inpaint(JOINED, missing, effort="fast").data, np.concatenate(apart))
