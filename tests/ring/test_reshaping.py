import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trnnm_cli.errors import UsageError
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.restore.tensors import tile_settings
from trnnm_cli.solvers.ring.reshaping import ring_reshaping


@pytest.mark.parametrize(
    ("samples", "modes", "d"),
    [
        ((1, 256, 256, 3), [4, 4, 4, 4, 4, 4, 4, 4, 3], 4),
        ((32, 112, 160, 3), [16, 7, 16, 10, 3, 8, 4], 3),
        ((1, 512, 97, 1), [4, 4, 4, 8, 7, 7, 2], 3),
        ((1, 1, 5, 1), [5, 1], 1),
    ],
)
def test_automatic_shapes(samples, modes, d):
    details = json.loads(json.dumps(tile_settings(MethodOptions(method="trnnm"), samples)))
    assert (details["tensor_shape"], details["d"]) == (modes, d)
    assert details["alpha"] == pytest.approx([1 / len(modes)] * len(modes))


def test_the_first_mode_of_each_axis_runs_fastest():
    clip = np.random.default_rng(0).random((32, 112, 160, 3), np.float32)
    tensor = ring_reshaping(clip.shape).to_tensor(clip)
    assert tensor[5, 2, 9, 4, 1, 6, 3] == clip[6 + 8 * 3, 5 + 16 * 2, 9 + 16 * 4, 1]


@given(st.tuples(st.sampled_from([1, 2, 11]), st.integers(1, 70), st.integers(1, 70), st.integers(1, 4)))
def test_any_size_goes_there_and_back(shape):
    samples = np.arange(np.prod(shape)).reshape(shape)
    layout = ring_reshaping(shape)
    np.testing.assert_array_equal(layout.to_samples(layout.to_tensor(samples)), samples)


def test_padding_is_slight_and_modes_stay_short():
    for height in range(1, 600):
        layout = ring_reshaping((1, height, 4, 3))
        assert height <= layout.padded[1] <= 1.1 * height
        assert max(layout.modes) <= 8


@pytest.mark.parametrize("shape", [(11, 13, 3), (4, 3, 7, 2, 3)])
def test_a_given_shape_may_hold_the_samples_plain_or_padded(shape):
    assert tile_settings(MethodOptions(method="trnnm", shape=shape), (1, 11, 13, 3))["tensor_shape"] == list(
        shape
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"d": 5}, "--d is 5.*4x4x4x4x3.*at most 4"),
        ({"shape": (16, 16)}, "holds 256 samples.*16x16x3 tile has 768"),
        ({"alpha": (1, 2)}, "2 weights.*5 unfoldings"),
        ({"method": "halrtc", "alpha": (1, 2)}, "2 weights.*3 unfoldings"),
        ({"method": "silrtc-tt", "alpha": (1, 2)}, "2 weights.*4 unfoldings"),
        ({"method": "tr-als", "rank": 1000}, "--rank 1000.*at most 32"),
    ],
)
def test_options_that_do_not_fit_are_refused_with_the_numbers(options, message):
    with pytest.raises(UsageError, match=message):
        tile_settings(MethodOptions(**options).resolved(), (1, 16, 16, 3))


def test_padding_mirrors_the_edge():
    samples = np.arange(1, 23).reshape(1, 22, 1, 1)
    assert ring_reshaping(samples.shape).to_tensor(samples).ravel(order="F")[-4:].tolist() == [21, 22, 22, 21]
