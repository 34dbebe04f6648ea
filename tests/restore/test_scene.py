"""A fill leans only on the scene, and angles wrap."""

import av
import numpy as np
import pytest
import xarray as xr
from PIL import Image

from trnnm_cli import inpaint, inpaint_file
from trnnm_cli.restore.scene import wild_samples

QUICK = {"method": "smooth", "threads": 1}
Y, X = np.mgrid[:48, :64]
SCENE = 150 + 20 * np.sin(X / 9) * np.cos(Y / 7) + np.random.default_rng(0).normal(0, 1, X.shape)
ROWS = (Y >= 20) & (Y < 23)


@pytest.mark.parametrize(
    ("dtype", "values"),
    [
        ("f4", [-3.4e38]),
        ("f8", [-999, 1.7e308]),
        ("u2", [65535]),
        ("i2", [-9999, -32768]),
        ("u4", [2**32 - 1, 2**32 - 2]),
        ("f4", [1e6, 2e6, 3e7, 4e8, 5e9, 6e9]),
    ],
)
def test_wild_values_stay_and_do_not_reach_the_fill(dtype, values):
    clean = SCENE.astype(dtype)
    data = clean.copy()
    data[19, 5 : 5 + 4 * len(values) : 4] = values
    result = inpaint(data, ROWS, **QUICK)
    np.testing.assert_allclose(result.data[ROWS], inpaint(clean, ROWS, **QUICK).data[ROWS], atol=3)
    np.testing.assert_array_equal(result.data[~ROWS], data[~ROWS])
    assert [text for text in result.warnings if "far from all others" in text] == list(result.warnings) != []


@pytest.mark.parametrize("width", [0.7, 1.5])
def test_stars_and_bright_objects_are_scene(width):
    star = SCENE + 1e5 * np.exp(-((Y - 20) ** 2 + (X - 30) ** 2) / (2 * width**2))
    for picture in star, SCENE + 1e4 * (X < 9), 65535.0 * (X < 9):
        assert not wild_samples(picture[..., None], np.zeros((1, 1, 1), bool)).any()


def test_hidden_colour_does_not_show(tmp_path):
    shown = []
    for hidden in 0, 255:
        grey = np.where(X < 30, SCENE, hidden)
        Image.fromarray(np.dstack([grey, 255 * (X < 30)]).astype("u1")).save(tmp_path / "a.png")
        result = inpaint_file(tmp_path / "a.png", tmp_path / "b.png", mask="rows:20-22", **QUICK)
        shown.append(new := np.array(Image.open(tmp_path / "b.png")))
        assert result.report["unfilled"] == 0
        assert (new[(X >= 30) & ~ROWS] == (hidden, 0)).all()
    np.testing.assert_array_equal(shown[0][ROWS], shown[1][ROWS])


@pytest.mark.parametrize("turns", range(4))
def test_a_gap_across_a_bar_is_black_in_it_and_scene_beside_it(turns):
    truth = np.rot90(np.where(Y < 8, 16, SCENE).astype("u1"), turns)
    hole = np.rot90((Y >= 4) & (Y < 14) & (X > 20) & (X < 40), turns)
    result = inpaint(np.where(hole, 255, truth).astype("u1"), hole, **QUICK)
    np.testing.assert_allclose(result.data, truth, atol=15)
    assert not result.warnings


def test_bars_of_subsampled_video(tmp_path):
    frame = np.vstack([np.where(Y < 8, 16, SCENE), np.full((24, 64), 128)]).astype("u1")
    with av.open(tmp_path / "a.mkv", "w") as container:
        stream = container.add_stream("ffv1", 25, width=64, height=48, pix_fmt="yuv420p")
        for _ in range(3):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "yuv420p")))
    result = inpaint_file(tmp_path / "a.mkv", tmp_path / "b.mkv", mask="box:20,3,12,11", **QUICK)
    with av.open(tmp_path / "b.mkv") as container:
        np.testing.assert_allclose(next(container.decode(video=0)).to_ndarray(), frame, atol=15)
    assert (result.report["unfilled"], result.report["filled"]) == (0, 3 * (12 * 11 + 2 * 6 * 6))


@pytest.mark.parametrize(("units", "turn", "start"), [("degree", 360, 0), ("rad", 2 * np.pi, -np.pi)])
def test_angles_wrap(units, turn, start):
    truth = (np.arctan2(Y - 40, X - 30) / (2 * np.pi) + 1 / 4) % 1 * turn + start
    attributes = {"standard_name": "wind_from_direction", "units": units}
    data = xr.DataArray(np.where(ROWS | (X == 3), np.nan, truth), dims=("y", "x"), attrs=attributes)
    new = inpaint(data, **QUICK).data.values
    assert abs((new - truth + turn / 2) % turn - turn / 2).max() < turn / 100
    assert start <= new.min() < new.max() <= start + turn
    np.testing.assert_array_equal(new[data.notnull()], truth[data.notnull()])


@pytest.mark.parametrize("lost", [np.s_[5:8], np.s_[6:11], np.s_[8:12]])
def test_the_opposite_bar_tells_where_lost_lines_hide_the_edge(lost):
    truth = np.where((Y < 8) | (Y >= 40), 0, SCENE).astype("u1")
    hole = np.isin(Y, np.arange(48)[lost])
    np.testing.assert_allclose(inpaint(truth * ~hole, hole, **QUICK).data, truth, atol=15)
