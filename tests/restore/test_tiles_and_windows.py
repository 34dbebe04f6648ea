import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from restore_support import error, pan, rows
from support import photo
from threadpoolctl import threadpool_info, threadpool_limits

from trnnm_cli import complete, inpaint
from trnnm_cli.core.frames import Gaps, SampleFormat
from trnnm_cli.restore import smooth
from trnnm_cli.restore.methods import MethodOptions, Tiling
from trnnm_cli.restore.restorer import Restorer
from trnnm_cli.restore.scaling import clip_and_cast
from trnnm_cli.restore.tiles import tiles
from trnnm_cli.solvers.completion import Solution


@given(height=st.integers(1, 150), width=st.integers(1, 150), even_from=st.sampled_from([None, 40]))
def test_tiles_of_one_shape_cover_the_picture_and_blend_without_steps(height, width, even_from):
    blended, shapes = np.full((height, width), np.nan), set()
    for number, tile in enumerate(tiles(height, width, Tiling(48, 12, even_from=even_from))):
        part, share = blended[tile.box[1:]], tile.share()[..., 0]
        part[:] = np.where(share < 1 - 1e-9, part + share * (number % 2 - part), number % 2)
        shapes.add(part.shape)
    assert len(shapes) == 1
    assert blended.min() > -1e-9 and blended.max() < 1 + 1e-9
    assert all(np.abs(np.diff(blended, axis=axis)).max(initial=0) < 0.2 for axis in (0, 1))


def test_a_seam_is_no_worse_than_the_middle_of_a_tile():
    truth = photo("chelsea")[100:180]
    missing = rows(truth.shape[:2])
    tiled = inpaint(truth, missing).data[:, 200:250]
    whole = inpaint(truth[:, 100:350], missing[:, 100:350]).data[:, 100:150]
    assert error(tiled, truth[:, 200:250]) < 1.05 * error(whole, truth[:, 200:250])


@pytest.mark.parametrize("options", [{"effort": "fast"}, {"d": 2, "max_iter": 3}], ids=str)
def test_threads_do_not_change_the_result(options):
    truth = np.tile(photo("chelsea")[..., 0], (1, 2)).astype(np.float32)
    missing = rows(truth.shape, 0.1)
    one, many = (inpaint(truth, missing, threads=count, estimate=True, **options) for count in (1, 3))
    assert one.data.tobytes() == many.data.tobytes()
    assert one.estimated_rse == many.estimated_rse


def test_a_hole_wider_than_a_tile_is_filled_without_steps():
    ramp = np.add.outer(np.linspace(0, 100, 800), np.linspace(0, 100, 800))
    missing = np.zeros(ramp.shape, bool)
    missing[40:-40, 40:-40] = True
    restored = inpaint(np.where(missing, -1e6, ramp), missing, effort="fast").data
    assert np.abs(restored - ramp).max() < 4
    assert max(np.abs(np.diff(restored, axis=axis)).max() for axis in (0, 1)) < 0.5


@pytest.mark.parametrize("options", [{"effort": "fast"}, {"method": "smooth"}, {"d": 2}], ids=str)
@pytest.mark.parametrize("count", [24, 25, 33, 45, 70])
def test_every_frame_comes_out_once_and_in_order(options, count):
    truth = np.arange(count, dtype=np.float32).reshape(-1, 1, 1, 1) + np.full((12, 12, 1), 100, np.float32)
    missing = np.random.default_rng(0).random(truth.shape) < 0.1
    assert np.abs(inpaint(np.where(missing, 0, truth), missing, **options).data - truth).max() < 0.9


def test_a_still_scene_does_not_jump_where_windows_join():
    truth = pan(50, speed=0)
    restored = inpaint(truth, rows((1, *truth.shape[1:3]))[0]).data.astype(float)
    flicker = np.abs(np.diff(restored, axis=0)).mean((1, 2, 3))
    assert flicker.max() < 0.15 * np.abs(restored - truth).mean()


def test_a_loss_longer_than_a_window_is_bridged():
    truth = pan(80, (12, 12), speed=0)
    missing = np.zeros(truth.shape[:3], bool)
    missing[10:70] = True
    result = inpaint(np.where(missing[..., None], 0, truth), missing, effort="fast")
    assert not result.warnings
    assert error(result.data, truth) < 0.2 * np.linalg.norm(truth)


def test_a_clip_streams():
    read = []

    def marked():
        nowhere = np.zeros((8, 8, 1), bool)
        for index in range(1000):
            read.append(index)
            yield (np.zeros((8, 8, 1), np.uint8),), Gaps((np.eye(8, dtype=bool)[..., None],), (nowhere,))

    next(Restorer(MethodOptions(), SampleFormat()).restore(marked()))
    assert len(read) < 30


@pytest.mark.parametrize(
    ("dtype", "nodata", "values", "expected"),
    [
        (np.uint8, 0, [-3, 0.2, 7.6], [1, 1, 8]),
        (np.uint8, 255, [300, 254.8], [254, 254]),
        (np.int16, -999, [-999.2, -998.9], [-1000, -998]),
        (np.float32, 0, [0], [np.float32(1e-45)]),
    ],
)
def test_no_restored_value_equals_nodata(dtype, nodata, values, expected):
    assert clip_and_cast(np.array(values, float), np.dtype(dtype), None, nodata).tolist() == expected


def test_a_range_wider_than_the_type_does_not_wrap():
    assert clip_and_cast(np.array([300.0, -5]), np.dtype(np.uint8), (-32768, 65535), None).tolist() == [
        255,
        0,
    ]


def test_windows_that_disagree_are_cross_faded(monkeypatch):
    levels = iter([0.0, 100.0])
    monkeypatch.setattr(smooth, "fill", lambda samples, *_: Solution(np.full(samples.shape, next(levels))))
    restored = inpaint(np.full((40, 8, 8, 1), 50.0), np.eye(8, dtype=bool), method="smooth").data
    assert restored[18:26, 0, 0, 0] == pytest.approx([0, 0, 20, 40, 60, 80, 100, 100])


@pytest.mark.parametrize("method", ["patch", "smooth"])
def test_floats_do_not_overshoot_zero_or_one(method):
    stripes = np.tile(np.repeat([0.0, 1.0], 8), (48, 3))
    missing = np.random.default_rng(0).random(stripes.shape) < 0.6
    within, free = (inpaint(stripes * 3**k - k, missing, method=method, classes=False).data for k in (0, 1))
    assert (within.min(), within.max()) == (0, 1)
    assert -2 <= free.min() < -1 and free.max() > 2


@pytest.mark.parametrize("frames", [1, 40], ids=["in another tile", "in another window"])
def test_a_fill_obeys_the_whole_inputs_range(frames):
    y, x = np.mgrid[:40, :120]
    samples = np.tile(1.3 * np.exp(-((y - 20) ** 2 + (x - 20) ** 2) / 60)[..., None], (frames, 1, 1, 1))
    samples[-1, :, 100:] = np.linspace(0, 50, 800).reshape(40, 20, 1)  # One value would pass for a flag.
    missing = (abs(y - 20) < 5) & (abs(x - 20) < 5)
    plain, tenfold = (inpaint(samples * scale, missing, method="smooth").data[0] / scale for scale in (1, 10))
    assert plain[20, 20] > 1.05
    np.testing.assert_allclose(plain, tenfold, atol=1e-3)


def test_counts_beside_a_bright_peak_do_not_ring_far_below_the_least():
    counts = np.random.default_rng(0).poisson(3, (48, 48)).astype(np.int32)
    counts[18, 20:28], counts[40, 40] = 200_000, -1
    assert inpaint(counts, np.isin(np.indices(counts.shape)[0], range(20, 28))).data.min() >= -2


def test_overlapping_calls_hold_blas_to_one_thread_and_give_the_others_back():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    tensor, seen = np.random.default_rng(0).normal(size=(4, 4, 4)), set()
    second_began, first_ended = threading.Event(), threading.Event()

    def outlast_the_first(_):
        second_began.set()
        first_ended.wait()
        seen.update(blas_threads())

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:

        def start_the_second(_):
            if not second_began.is_set():
                pool.submit(complete, tensor, tensor > 1, max_iter=1, progress=outlast_the_first)
                second_began.wait()

        complete(tensor, tensor > 1, max_iter=1, progress=start_the_second)
        first_ended.set()
        pool.shutdown()
        assert (seen, blas_threads()) == ({1}, {2})
