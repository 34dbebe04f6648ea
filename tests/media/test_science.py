"""FITS, NetCDF and HDF5: the output is the input with only the repaired samples changed."""

import gzip
import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray as xr
from astropy.io import fits
from jobs_support import panning_clip
from numpy.testing import assert_array_equal
from support import photo, trnnm

from trnnm_cli import InputError, UsageError, inpaint, inpaint_file
from trnnm_cli.core.axes import Axes, Dimension

SKY = photo(size=(40, 48))[..., 1].astype(np.int32) * 100 + 50
ROW = np.indices(SKY.shape)[0] == 9
CLIP = panning_clip(4)[..., 1].astype(np.float32)


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def restore(name, output=None, **options):
    return inpaint_file(name, output, **{"method": "smooth", "estimate": False} | options).report


def assert_repaired(new, old):
    assert_array_equal(new[~ROW], old[~ROW])
    assert np.abs(new[ROW] - SKY[ROW].astype(float)).mean() < 0.2 * SKY.mean()


@pytest.mark.parametrize("dtype", ["u2", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_keeps_its_other_extensions_and_has_valid_checksums(dtype, kind):
    image = kind(np.where(ROW, 0, SKY).astype(dtype), name="SCI")
    image.header["OBSERVER"] = "nobody"
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    fits.HDUList([fits.PrimaryHDU(), image, kind(SKY / 7, name="VAR"), table]).writeto(
        "a.fits", checksum=True
    )
    report = restore("a.fits", mask="rows:9")
    with fits.open("a.fits") as old, fits.open(report["output"]) as new:
        assert_repaired(new["SCI"].data, old["SCI"].data)
        assert (new["SCI"].data.dtype, new["SCI"].header["OBSERVER"]) == (old["SCI"].data.dtype, "nobody")
        rest = old.fileinfo(2)["hdrLoc"]
        assert fits.HeaderDiff(
            old[1].header, new[1].header, ignore_keywords=["CHECKSUM", "DATASUM"]
        ).identical
    assert Path(report["output"]).read_bytes().endswith(Path("a.fits").read_bytes()[rest:])
    with fits.open(report["output"], disable_image_compression=True) as new:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in new] == [(1, 1)] * 4


def test_blank_is_nodata_in_scaled_and_zipped_fits():
    hdu = fits.PrimaryHDU(np.where(ROW, -7, (SKY - 50) // 2).astype("i2"))
    hdu.header.update(BSCALE=2, BZERO=50, BLANK=-7)
    hdu.writeto("a.fits.gz")
    output = restore("a.fits.gz", "b.fits")["output"]
    assert_repaired(fits.getdata(output), fits.getdata("a.fits.gz"))
    assert Path(output).read_bytes()[:2880] == gzip.decompress(Path("a.fits.gz").read_bytes())[:2880]


def weather(**encoding):
    sst = xr.DataArray(
        np.where(np.indices(CLIP.shape)[1] == 9, np.nan, CLIP),
        dims=("time", "lat", "lon"),
        attrs={"units": "K"},
    )
    sst.encoding = encoding
    coordinates = {"time": np.arange(4), "lat": np.arange(24.0), "height": (("lat", "lon"), CLIP[0])}
    return xr.Dataset({"sst": sst, "count": ("time", [3, 1, 4, 1])}, coordinates, {"title": "a test"})


@pytest.mark.parametrize(
    ("format", "encoding"),
    [
        ("NETCDF3_CLASSIC", {}),
        ("NETCDF3_64BIT", {"dtype": "i2", "scale_factor": 0.01, "add_offset": 100, "_FillValue": -32768}),
        (
            "NETCDF4",
            {
                "zlib": True,
                "chunksizes": (2, 8, 8),
                "fletcher32": True,
                "missing_value": -1.0,
                "_FillValue": None,
            },
        ),
    ],
)
def test_netcdf_changes_in_its_gaps_alone(format, encoding):
    weather(**encoding).to_netcdf("a.nc", format=format)
    report = restore("a.nc")
    assert (report["output"], report["frames"], report["warnings"]) == ("a.restored.nc", 4, [])
    old, new = xr.load_dataset("a.nc"), xr.load_dataset("a.restored.nc")
    assert float(abs(new.sst - CLIP).mean(skipna=False)) < 0.5
    xr.testing.assert_identical(new.assign(sst=new.sst.where(old.sst.notnull())), old)
    assert repr(new.sst.encoding | {"source": 0}) == repr(old.sst.encoding | {"source": 0})


def test_a_fill_value_and_another_missing_value_are_both_gaps_and_the_valid_range_holds():
    with netCDF4.Dataset("a.nc", "w") as dataset:
        group = dataset.createGroup("level2")
        for name, size in zip("yx", SKY.shape, strict=True):
            group.createDimension(name, size)
        variable = group.createVariable("v", "i2", ("y", "x"), fill_value=-1)
        variable.setncatts({"missing_value": np.int16(-2), "valid_range": np.int16([0, 9000])})
        variable.set_auto_mask(False)
        variable[:] = np.where(ROW, -1 - np.arange(48) % 2, SKY.clip(0, 9000))
    with netCDF4.Dataset(restore("a.nc", variable="v")["output"]) as dataset:
        assert not np.ma.is_masked(dataset["level2/v"][:])


def test_hdf5_with_several_arrays_needs_a_name_and_keeps_the_rest():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("scan/data", data=np.where(ROW, 0, SKY), chunks=(8, 8), compression="gzip").attrs[
            "unit"
        ] = "counts"
        file["scan/flat"], file["note"] = SKY, "text"
    with pytest.raises(UsageError, match=r"several arrays.*scan/data, scan/flat"):
        restore("a.h5")
    with pytest.raises(UsageError, match="no array dark"):
        restore("a.h5", variable="dark")
    with h5py.File(restore("a.h5", variable="/scan/data", mask="rows:9")["output"]) as file:
        data = file["scan/data"]
        assert_repaired(data[:], SKY)
        assert (data.chunks, data.compression, data.attrs["unit"], file["note"][()]) == (
            (8, 8),
            "gzip",
            "counts",
            b"text",
        )
        assert_array_equal(file["scan/flat"], SKY)


@pytest.mark.parametrize("ending", ["fits", "nc", "h5"])
def test_a_mask_can_be_written_in_each_and_given_back(ending):
    np.save("a.npy", CLIP[..., None])
    trnnm("mask", "a.npy", "--mask", "stripes", "-o", f"mask.{ending}")
    restore("a.npy", "direct.npy", mask="stripes")
    assert restore("a.npy", "given.npy", mask=f"mask.{ending}")["warnings"] == []
    assert_array_equal(np.load("given.npy"), np.load("direct.npy"))


@pytest.mark.parametrize(
    ("axes", "name"), [("TYX", "a.npy"), ("XTY", "a.npy"), ("CYX", "a.tif"), ("YXT", "a.h5")]
)
def test_axes_in_any_order(axes, name):
    usual = "YXC" if "C" in axes else "TYX"
    missing = np.random.default_rng(0).random(CLIP.shape) < 0.1
    stored = np.where(missing, np.nan, CLIP).transpose(
        ["TYX".index(letter) for letter in axes.replace("C", "T")]
    )
    with h5py.File("a.h5", "w") as file:
        file["data"] = stored
    np.save("a.npy", stored)
    tifffile.imwrite("a.tif", stored, photometric="minisblack")
    ordered = stored.transpose([axes.index(letter) for letter in usual])
    expected = inpaint(ordered, method="smooth", axes=usual).data
    output = restore(name, axes=axes)["output"]
    read = {"npy": np.load, "tif": tifffile.imread, "h5": lambda path: h5py.File(path)["data"][:]}[name[2:]]
    assert_array_equal(read(output).transpose([axes.index(letter) for letter in usual]), expected)


@pytest.mark.parametrize(
    ("names", "shape", "letters", "is_settled"),
    [
        (("time", "lat", "lon"), (2, 9, 9), "TYX", True),
        (("lon", "lat", "band"), (9, 9, 50), "XYC", True),
        (("time", "depth", "a", "b"), (2, 3, 9, 9), "TZYX", True),
        (("", "", ""), (1, 9, 9), "TYX", True),
        (("", "", ""), (9, 9, 3), "YXC", False),
        (("", "y", "x"), (3, 9, 9), "CYX", False),
        (("", "", ""), (90, 30, 30), "TYX", False),
    ],
)
def test_axes_by_their_names(names, shape, letters, is_settled):
    axes, is_certain = Axes.named([Dimension(name) for name in names], shape)
    assert (axes.letters, is_certain) == (letters, is_settled)


@pytest.mark.parametrize("name", ["a.fits", "classic.nc", "a.nc", "a.h5"])
def test_truncated_files_are_refused_in_one_line(name, capfd):
    fits.writeto("a.fits", SKY)
    weather().to_netcdf("classic.nc", format="NETCDF3_CLASSIC")
    weather().to_netcdf("a.nc")
    with h5py.File("a.h5", "w") as file:
        file["data"] = SKY
    data = Path(name).read_bytes()
    for size in (9, 200, len(data) // 2, len(data) - (2900 if name == "a.fits" else 40)):
        Path(name).write_bytes(data[:size])
        with pytest.raises(InputError, match=r"^[^\n]*(truncated|holds no array)[^\n]*$"):
            restore(name)
    assert capfd.readouterr() == ("", "")


def test_a_small_file_that_declares_a_huge_array_is_refused():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", (10**6, 10**6), "f4", chunks=(64, 64))
    with pytest.raises(InputError, match="limit_scale"):
        restore("a.h5")


def test_without_the_extra_the_error_has_the_command_that_installs_it():
    fits.writeto("a.fits", SKY)
    program = "import sys; sys.modules['astropy'] = None; from trnnm_cli.__main__ import main; main()"
    run = subprocess.run([sys.executable, "-c", program, "inpaint", "a.fits"], capture_output=True, text=True)
    assert (run.returncode, run.stderr.count("\n"), 'pip install ".[science]"' in run.stderr) == (3, 1, True)
