"""A raster that goes in blocks comes out as it does from memory, and a Dask array as its values would."""

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from distributed import Client
from numpy.testing import assert_array_equal
from PIL import Image
from rasterio.enums import Resampling
from support import photo

from trnnm_cli import InputError, inpaint, inpaint_file
from trnnm_cli.core import blocks

TRUTH = np.asarray(Image.fromarray(photo("chelsea")).resize((800, 560), Image.Resampling.BICUBIC)).clip(1)
ROWS, COLUMNS = np.ogrid[:560, :800]
# A border that is broad in one corner, and runs along the top in a tip that other blocks see only as thin.
BORDER = (ROWS + COLUMNS < 330) | (ROWS < 9 - COLUMNS / 100)
STRIPES = ((ROWS - COLUMNS // 9) % 90 < 3) & (ROWS > 20) & ~BORDER
DAMAGED = np.where((BORDER | STRIPES)[..., None], 0, TRUTH)
COUNTS = ("samples", "filled", "unfilled", "missing_rate", "frames", "lossy")


@pytest.fixture
def both_ways(tmp_path, monkeypatch):
    """Restores a file as `whole` and as `parts`, and returns the reports."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(blocks, "WINDOW_BYTES", 100_000)
    monkeypatch.setattr("trnnm_cli.media.raster._MAPPED_BYTES", 100_000)

    def restore(name, **options):
        options = {"estimate": False} | options
        ending = name.partition(".")[2]
        whole = inpaint_file(name, f"whole.{ending}", method="smooth", **options).report
        with monkeypatch.context() as patch:
            patch.setattr(blocks, "LARGE_PIXELS", 0)
            parts = inpaint_file(name, f"parts.{ending}", method="smooth", **options).report
        assert [parts[key] for key in COUNTS] == [whole[key] for key in COUNTS]
        return whole, parts

    return restore


def assert_alike(parts, whole, missing=STRIPES):
    assert_array_equal(parts[~missing], whole[~missing])
    assert np.abs(parts[missing] - whole[missing].astype(float)).mean() < 0.3


def write_geotiff(name, *, mask=None, overviews=(), **layout):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 0, 0, -30, 0)}
    with rasterio.open(name, "w", "GTiff", 800, 560, 3, dtype="uint8", **place, **layout) as file:
        file.write(DAMAGED.transpose(2, 0, 1))
        if mask is not None:
            file.write_mask(mask)
        file.build_overviews(overviews, Resampling.average)


def read_geotiff(name, **level):
    with rasterio.open(name, **level) as file:
        return np.dstack([*file.read(), file.dataset_mask()])


@pytest.mark.parametrize(
    "layout",
    [
        {"nodata": 0, "tiled": True, "compress": "deflate", "predictor": 2, "overviews": (2, 4)},
        {"nodata": 0, "compress": "lzw", "interleave": "band"},
        {"nodata": 0, "interleave": "band", "blockysize": 560, "endianness": "big"},
        {"mask": ~(BORDER | STRIPES), "tiled": True, "overviews": (2,)},
    ],
)
def test_a_geotiff(both_ways, layout):
    write_geotiff("a.tif", **layout)
    whole, parts = both_ways("a.tif", estimate="mask" in layout)
    result = read_geotiff("parts.tif")
    assert_alike(result, read_geotiff("whole.tif"))
    assert not result[BORDER & (ROWS < 9)].any() and result[STRIPES & (ROWS + COLUMNS > 400)].all()
    assert parts["found"].split(";")[0] == whole["found"].split(";")[0]
    if "mask" in layout:
        assert 0.5 < parts["estimated_rse"] / whole["estimated_rse"] < 2
    for level in range(len(layout.get("overviews", ()))):
        new, expected = (read_geotiff(name, overview_level=level) for name in ("parts.tif", "whole.tif"))
        assert np.abs(new - expected.astype(float)).mean() < 0.02
        assert (new != read_geotiff("a.tif", overview_level=level)).any()


def test_arrays(both_ways):
    values = np.where(DAMAGED == 0, np.nan, DAMAGED).astype("f4")
    np.save("a.npy", np.asfortranarray(values))
    xr.DataArray(values.T, dims=("band", "x", "y"), name="v").to_netcdf("a.nc")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("v", data=values, chunks=(100, 100, 1), compression="lzf")
    readers = {"npy": np.load, "nc": lambda name: xr.load_dataarray(name).values.T}
    for ending, read in (readers | {"h5": lambda name: h5py.File(name)["v"][:]}).items():
        both_ways(f"a.{ending}")
        assert_alike(*(np.nan_to_num(read(f"{way}.{ending}")) for way in ("parts", "whole")))


@pytest.mark.parametrize("ending", ["png", "tif"])
def test_named_places_and_mask_files_are_the_whole_pictures(both_ways, ending):
    tifffile.imwrite("a.tif", np.stack([TRUTH[..., 0], TRUTH[..., 1]]), photometric="minisblack")
    Image.fromarray(STRIPES * np.uint8(255)).save(f"mask.{ending}")
    both_ways(
        "a.tif", mask=f"mask.{ending}", add_mask=["rows:300", "columns:511-512"], protect="box:250,250,20,99"
    )
    missing = (STRIPES | (ROWS == 300) | (COLUMNS == 511) | (COLUMNS == 512))[None].repeat(2, 0)
    missing[:, 250:349, 250:270] = False
    assert_alike(tifffile.imread("parts.tif"), tifffile.imread("whole.tif"), missing)


def test_a_line_is_found_in_its_place(both_ways):
    np.save("a.npy", np.where(ROWS[..., None] == 300, 0, TRUTH))
    whole, parts = both_ways("a.npy")
    assert [entry["box"] for entry in parts["damage"]] == [[0, 300, 800, 1]]
    assert parts["found"] == whole["found"] == "Found 1 dead row."


def test_a_scale_bar_across_blocks_is_spared(both_ways):
    np.save("a.npy", np.where((ROWS // 6 == 80) & (COLUMNS >= 60) & (COLUMNS < 760), 255, TRUTH[..., 1]))
    whole, parts = both_ways("a.npy")
    assert parts["filled"] == 0 and parts["damage"] == whole["damage"] != []


@pytest.mark.parametrize(("max_gap", "filled"), [(400, 0), (440, 440**2)])
def test_max_gap_holds_for_a_hole_that_no_block_contains(both_ways, max_gap, filled):
    np.save("a.npy", TRUTH[..., 0])
    assert both_ways("a.npy", mask="box:150,60,440,440", max_gap=max_gap)[1]["filled"] == filled


def test_a_plain_first_block_does_not_make_a_class_map(both_ways):
    heights = np.where(COLUMNS < 500, 3 * ((ROWS // 100 == 1) & (COLUMNS // 100 == 1)), TRUTH[..., 0])
    np.save("a.npy", heights.astype("i2"))
    assert not both_ways("a.npy", mask="rows:150")[1]["classes"]


@pytest.mark.parametrize("preview", ["look.png", "look.html"])
def test_looking_and_scoring_change_nothing(both_ways, monkeypatch, preview):
    np.save("a.npy", DAMAGED), np.save("truth.npy", TRUTH)
    whole, parts = both_ways("a.npy", mask="value:0", reference="truth.npy", preview=preview)
    assert parts["rse"] == pytest.approx(whole["rse"], rel=0.1)
    monkeypatch.setattr(blocks, "LARGE_PIXELS", 0)
    inpaint_file("a.npy", "plain.png", mask="value:0", method="smooth", estimate=False)
    assert_array_equal(Image.open("plain.png"), np.load("parts.npy"))


def test_the_preview_of_blocks_is_the_whole_pictures(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", TRUTH)
    monkeypatch.setattr(blocks, "WINDOW_BYTES", 100_000)
    for name, limit in ("whole.png", blocks.LARGE_PIXELS), ("parts.png", 0):
        monkeypatch.setattr(blocks, "LARGE_PIXELS", limit)
        inpaint_file(
            tmp_path / "a.npy", mask="stripes", method="smooth", estimate=False, preview=tmp_path / name
        )
    whole, parts = (np.asarray(Image.open(tmp_path / name), float) for name in ("whole.png", "parts.png"))
    assert np.abs(whole - parts).mean() < 0.2


def test_a_hole_wider_than_a_block_has_no_seams(both_ways):
    np.save("a.npy", TRUTH[..., 0].astype("f4"))
    both_ways("a.npy", mask="box:20,20,740,520")
    steps = np.abs(np.diff(np.load("parts.npy")[30:530], axis=1))
    assert steps[:, [255, 511]].max() < 2


def test_nothing_known_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "LARGE_PIXELS", 0)
    np.save(tmp_path / "a.npy", np.full((300, 300), np.nan))
    with pytest.raises(InputError, match="every sample is missing"):
        inpaint_file(tmp_path / "a.npy")
    assert [path.name for path in tmp_path.iterdir()] == ["a.npy"]


def test_a_dask_array_stays_lazy_and_runs_on_a_cluster(monkeypatch):
    monkeypatch.setattr(blocks, "WINDOW_BYTES", 100_000)
    monkeypatch.setattr(blocks, "LARGE_PIXELS", 0)
    values = np.where(DAMAGED == 0, np.nan, DAMAGED).astype("f4").transpose(2, 0, 1)
    eager = xr.DataArray(values, dims=("band", "y", "x"), attrs={"units": "counts"})
    lazy = eager.chunk(band=1, y=100, x=300)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it was computed")):
        result = inpaint(lazy, method="smooth").data
    assert (result.chunks, result.attrs) == (lazy.chunks, eager.attrs)
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"):
        computed = result.compute()
        xr.testing.assert_identical(inpaint(lazy.persist(), method="smooth").data.compute(), computed)
    expected = inpaint(eager, method="smooth").data
    assert_alike(*(np.nan_to_num(one.values).transpose(1, 2, 0) for one in (computed, expected)))


@pytest.mark.parametrize("as_mask", [np.asarray, lambda mask: da.from_array(mask, 77)])
def test_a_lazy_clip_with_a_mask(as_mask):
    clip, missing = np.stack([TRUTH[:200, 3 * t :][:, :400] for t in range(4)]), STRIPES[300:500, 400:]
    damaged = da.from_array(np.where(missing[..., None], 0, clip), (2, 200, 200, 3))
    result = inpaint(damaged, as_mask(missing), method="smooth").data.compute()
    assert_alike(
        result, inpaint(clip, missing, method="smooth").data, np.broadcast_to(missing, clip.shape[:3])
    )


@pytest.mark.parametrize("mask", ["mask.nc", "mask.tif"])
def test_a_mask_is_matched_by_its_coordinates_in_every_block(both_ways, mask):
    place = {"y": -15.0 - 30 * np.arange(560), "x": 15.0 + 30 * np.arange(800)}
    given = xr.DataArray(np.where(STRIPES, 999, TRUTH[..., 0].astype("f4")), place, name="v")
    given.to_netcdf("in.nc")
    # The mask begins further west, and its rows run the other way.
    holes = np.pad(STRIPES, ((0, 0), (7, 0)))[::-1].astype("u1")
    its_place = {"y": place["y"][::-1], "x": 15.0 + 30 * np.arange(-7, 800)}
    xr.DataArray(holes, its_place, name="v").transpose().to_netcdf("mask.nc")
    transform = rasterio.Affine(30, 0, -7 * 30, 0, 30, -560 * 30)
    with rasterio.open("mask.tif", "w", "GTiff", 807, 560, 1, "EPSG:32633", transform, "uint8") as file:
        file.write(holes, 1)
    both_ways("in.nc", mask=mask, estimate=False)
    parts = xr.load_dataarray("parts.nc")
    assert_array_equal(parts != given, STRIPES)
    assert_alike(parts.data, xr.load_dataarray("whole.nc").data)
