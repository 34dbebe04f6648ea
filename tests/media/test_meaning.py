"""What a file's own library reads as no data, as physical values and as axes is what trnnm reads."""

import itertools
import subprocess
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import trnnm_cli
from trnnm_cli.errors import InputError, UsageError
from trnnm_cli.masks.samples import no_data
from trnnm_cli.media.files import open_media
from trnnm_cli.media.formats import Limits

FAST = {"method": "smooth", "threads": 1, "estimate": False}
Y, X = np.mgrid[:20, :32]
SCENE = 60 + 30 * np.sin(X / 5) * np.cos(Y / 4)
PLACE = {"crs": "EPSG:4326", "transform": rasterio.Affine(1, 0, -16.5, 0, -1, 19.5)}


def some(*choices, count=24):
    """A seeded sample of all combinations."""
    every = list(itertools.product(*choices))
    return [every[index] for index in np.random.default_rng(0).permutation(len(every))[:count]]


def physical(path):
    """What trnnm reads, as (frames, height, width, channels) with NaN for no data."""
    source = open_media(path, Limits())
    planes = []
    for (plane,) in source.frames():
        empty = no_data(plane, source.sample_format)
        values = source.sample_format.physical(np.asarray(plane)).astype(float)
        planes.append(values if empty is None else np.where(empty, np.nan, values))
    return np.stack(planes)


def repaired(path, **options):
    output = path.with_name(f"out{path.suffix}")
    return output, trnnm_cli.inpaint_file(path, output, **FAST | options).report


def assert_filled(old, new, scale=1):
    """Known samples stay, and the gaps in SCENE's rows read as data again."""
    known = np.isfinite(old)
    assert not known.all()
    assert_array_equal(new[known], old[known])
    assert np.abs(new - (SCENE - SCENE[0, 0]) * scale - old[..., :1, :1]).max() < 12 * abs(scale)


def field(**sizes):
    """SCENE on a map, a little higher at each step of the further dimensions."""
    steps = np.arange(np.prod([*sizes.values()], dtype=int)).reshape(*sizes.values(), 1, 1)
    coordinates = {name: np.arange(size) * 10.0 for name, size in sizes.items()}
    return xr.DataArray(SCENE + steps, coordinates | {"lat": Y[:, 0] * 1.0, "lon": X[0] - 16.0}, name="v")


@pytest.mark.parametrize(
    ("dtype", "packing", "empty", "layout"),
    some(
        ("i1", "i2", "i4", "f4"),
        ({}, {"scale_factor": 0.5, "add_offset": 270.0}, {"scale_factor": -2.0}),
        (
            {"_FillValue": [-1]},
            {"missing_value": [60, 61]},
            {"_FillValue": [-1], "missing_value": [60]},
            {"valid_range": [20, 100]},
            {"valid_max": [100], "_FillValue": [-1]},
        ),
        ("NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"),
        count=36,
    ),
)
def test_netcdf_as_its_library_reads_it(tmp_path, dtype, packing, empty, layout):
    codes = [*empty.get("_FillValue", ()), *empty.get("missing_value", ())]
    stored = np.stack([SCENE, SCENE]).round().astype(dtype)
    stored[np.isin(stored, codes)] = 62
    codes += [120] * any(key.startswith("valid") for key in empty)
    stored[:, 8] = np.resize(codes, 32)
    attributes = {key: np.array(values, dtype) for key, values in empty.items()}
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=layout) as file:
        for name, size in (("time", None), ("lat", 20), ("lon", 32)):
            file.createDimension(name, size)
        variable = file.createVariable(
            "v", dtype, (*file.dimensions,), fill_value=attributes.pop("_FillValue", None)
        )
        variable[:] = stored
        variable.setncatts(attributes | packing)
        file.setncattr("variables", "an attribute with an awkward name")

    def by_library(path):
        with netCDF4.Dataset(path) as file:
            return file["v"][:].astype(float).filled(np.nan)

    old, scale = by_library(tmp_path / "a.nc"), packing.get("scale_factor", 1)
    assert_allclose(physical(tmp_path / "a.nc")[..., 0], old)
    assert_filled(old, by_library(repaired(tmp_path / "a.nc")[0]), scale)
    for decodes in (True, False):
        given = xr.load_dataarray(tmp_path / "a.nc", mask_and_scale=decodes)
        assert_array_equal(trnnm_cli.detect(given).mask, np.isnan(old))


@pytest.mark.parametrize(("is_lazy", "dtype", "fill"), some((False, True), ("i2", "u1"), (0, -1)))
def test_a_fill_survives_xarrays_packing(tmp_path, is_lazy, dtype, fill):
    data = (
        field().copy(data=280 + 20 * np.exp(-((Y - 9.5) ** 2 + (X - 16) ** 2) / 60)).where(abs(Y - 9.5) > 2)
    )
    limits, span = np.iinfo(dtype), float(data.max() - data.min())
    scale = span / (limits.max - limits.min - 2)
    packing = {"scale_factor": scale, "add_offset": float(data.min()) - scale * (limits.min + 1)}
    packing |= {"dtype": dtype, "_FillValue": (limits.min, limits.max)[fill]}
    data.to_netcdf(tmp_path / "a.nc", encoding={"v": packing})
    given = xr.load_dataarray(tmp_path / "a.nc")
    result = trnnm_cli.inpaint(given.chunk() if is_lazy else given, **FAST).data.compute()
    result.to_netcdf(tmp_path / "b.nc")
    assert_allclose(xr.load_dataarray(tmp_path / "b.nc"), result, atol=scale, equal_nan=False)


@pytest.mark.parametrize(
    ("dtype", "scaling", "kind"),
    some(("u1", "i2", "i4", "f4"), ({}, {"BSCALE": 0.5, "BZERO": 100}), ("primary", "extension", "tiles")),
)
def test_fits_as_astropy_reads_it(tmp_path, dtype, scaling, kind):
    stored = SCENE.astype(dtype)
    stored[8] = np.nan if dtype == "f4" else 7
    classes = {"primary": fits.PrimaryHDU, "extension": fits.ImageHDU, "tiles": fits.CompImageHDU}
    options = {"compression_type": "GZIP_1", "quantize_level": 0} if kind == "tiles" else {}
    hdu = classes[kind](stored, do_not_scale_image_data=True, **options)
    hdu.header.update(scaling | ({} if dtype == "f4" else {"BLANK": 7}), BUNIT="Jy")
    fits.HDUList([hdu] if kind == "primary" else [fits.PrimaryHDU(), hdu]).writeto(
        tmp_path / "a.fits", checksum=True
    )
    content = (tmp_path / "a.fits").read_bytes()
    start, untidy = content.index(b"BUNIT   ="), b"CCD-TEMP=                  NaN / \xb0C".ljust(80)
    (tmp_path / "a.fits").write_bytes(content[:start] + untidy + content[start + 80 :])
    old = fits.getdata(tmp_path / "a.fits")
    assert_allclose(physical(tmp_path / "a.fits")[0, ..., 0], old, 1e-6)
    output, _ = repaired(tmp_path / "a.fits")
    assert untidy in output.read_bytes()
    assert_filled(old, fits.getdata(output), scaling.get("BSCALE", 1))
    with fits.open(output, disable_image_compression=True, do_not_scale_image_data=True) as file:
        assert file[-1].verify_datasum() == 1
    # astropy would sum a tidied header. By the standard, all words add up to 0 in ones' complement.
    assert int.from_bytes(output.read_bytes()) % (2**32 - 1) == 0


@pytest.mark.parametrize(
    ("kind", "bands", "compress", "interleave", "scale"),
    some(
        (("uint8", 0), ("int16", -9999), ("float32", np.nan), ("float32", float(np.finfo("f4").min))),
        (1, 2, 4),
        ("none", "deflate", "lerc", "lerc_zstd"),
        ("pixel", "band"),
        (1, 0.25),
        count=40,
    ),
)
def test_geotiff_as_gdal_reads_it(tmp_path, kind, bands, compress, interleave, scale):
    dtype, nodata = kind
    stored = np.stack([SCENE] * bands).astype(dtype)
    stored[:, 8] = stored[-1, 12] = stored[-1, 14, 9] = stored[:, 16:, 16:] = nodata
    options = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True, "compress": compress}
    with rasterio.open(
        tmp_path / "a.tif",
        "w",
        "GTiff",
        32,
        20,
        bands,
        dtype=dtype,
        nodata=nodata,
        interleave=interleave,
        **PLACE | options,
    ) as file:
        file.write(stored)
        file.scales, file.offsets = [scale] * bands, [1 - scale] * bands

    def by_library(path):
        with rasterio.open(path) as file:
            return file.read(masked=True).astype(float).filled(np.nan) * file.scales[0] + file.offsets[0]

    old = by_library(tmp_path / "a.tif")
    assert_allclose(physical(tmp_path / "a.tif")[0].transpose(2, 0, 1), old)
    new = by_library(repaired(tmp_path / "a.tif", mask="rows:8,12")[0])
    assert_array_equal(new[:, 13:], old[:, 13:])
    assert np.abs(new[:, :13] - (SCENE[:13] * scale + 1 - scale)).max() < 12 * scale


@pytest.mark.parametrize(
    ("name", "attributes", "order"),
    some(
        ("depth", "member", "k"),
        ({"axis": "Z"}, {"standard_name": "height"}),
        ("tkyx", "ktyx", "ykxt"),
        count=6,
    ),
)
def test_levels_are_not_dates(tmp_path, name, attributes, order):
    truth = field(time=3, k=2).rename(k=name)
    truth[name].attrs, truth["time"].attrs = attributes, {"units": "hours since 1970-01-02"}
    given = truth.where(Y != 8).transpose(
        *({"t": "time", "k": name, "y": "lat", "x": "lon"}[one] for one in order)
    )
    given = given.copy()
    given[{name: 1}] = np.nan
    given.to_netcdf(tmp_path / "a.nc")
    source = open_media(tmp_path / "a.nc", Limits())
    assert (source.has_time_axis, source.frames_per_run) == (True, 3)
    assert_allclose(source.times, 1 + np.arange(3) * 10 / 24)
    output, report = repaired(tmp_path / "a.nc")
    assert f"{name} (2) as levels" in report["axes"] and report["cuts"] == []
    calls = (trnnm_cli.inpaint(one, **FAST).data for one in (given, given.chunk(3)))
    for result in (xr.load_dataarray(output, decode_times=False), *calls):
        assert result[{name: 1}].isnull().all()
        assert abs(result - truth)[{name: 0}].max(skipna=False) < 5


def test_fits_axes_follow_ctype(tmp_path):
    types = {"CTYPE1": "FREQ", "CTYPE2": "RA---SIN", "CTYPE3": "DEC--SIN", "CTYPE4": "STOKES"}
    fits.writeto(tmp_path / "a.fits", np.zeros((2, 20, 32, 5), "f4"), fits.Header(types))
    assert physical(tmp_path / "a.fits").shape == (2, 20, 32, 5)


def test_slices_of_a_tiff_stack_are_not_dates(tmp_path):
    stack = field(time=3, z=2).values.astype("f4")
    stack[1, 0] = stack[:, 1] = np.nan
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TZYX"})
    new = tifffile.imread(repaired(tmp_path / "a.tif")[0])
    assert np.isnan(new[:, 1]).all()
    assert_allclose(new[1, 0], SCENE + 2, atol=1)


REARRANGED = {
    "reversed": lambda one: one.isel(lat=slice(None, None, -1), time=slice(None, None, -1)),
    "transposed": lambda one: one.transpose(),
    "renamed": lambda one: one.rename(lat="latitude", lon="longitude").sortby("latitude", False),
    "from 0 to 360": lambda one: one.assign_coords(lon=one.lon % 360).sortby("lon"),
    "larger": lambda one: one.reindex(lat=np.arange(-3.0, 25), fill_value=0),
}


@pytest.mark.parametrize("change", REARRANGED.values(), ids=REARRANGED)
def test_masks_and_references_are_matched_by_coordinates(tmp_path, change):
    truth = field(time=2, depth=2)
    mask = ((truth.lat == 3 + truth.time / 10) & (truth.lon < 5)).astype("f4")
    given = truth.where(mask == 0, 999)
    given.to_netcdf(tmp_path / "a.nc")
    packed = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 50.0, "_FillValue": -32768}
    sides = change(xr.Dataset({"cloud": mask, "truth": truth}))
    sides.to_netcdf(tmp_path / "b.nc", encoding={"cloud": packed, "truth": packed})
    output, report = repaired(
        tmp_path / "a.nc", mask=f"{tmp_path}/b.nc#cloud", reference=f"{tmp_path}/b.nc#truth"
    )
    result = xr.load_dataarray(output)
    assert_array_equal(result != given, given == 999)
    assert report["rse"] == pytest.approx(np.linalg.norm(result - truth) / np.linalg.norm(truth), abs=1e-4)
    for one in (given, given.chunk(7)):
        assert_allclose(trnnm_cli.inpaint(one, sides.cloud, **FAST).data, result)


def test_a_mask_of_another_place_is_refused_and_a_geotiff_is_placed(tmp_path):
    given = field().where(Y != 3, 999)
    given.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match="lacks 5 of the input's 20 values of lat"):
        trnnm_cli.inpaint(given, (given == 999).assign_coords(lat=given.lat + 5))
    with rasterio.open(tmp_path / "m.tif", "w", "GTiff", 32, 20, 1, dtype="uint8", **PLACE) as file:
        file.write((Y == 3)[::-1].astype("u1"), 1)
    assert xr.load_dataarray(repaired(tmp_path / "a.nc", mask=tmp_path / "m.tif")[0]).max() < 100


@pytest.mark.parametrize(("units", "warns"), [("degC", True), ("k", False), ("", False)])
def test_a_reference_in_other_units_gets_a_warning(tmp_path, units, warns):
    field().where(Y != 3).assign_attrs(units="K").to_netcdf(tmp_path / "a.nc")
    field().assign_attrs(units=units).to_netcdf(tmp_path / "b.nc")
    warnings = repaired(tmp_path / "a.nc", reference=tmp_path / "b.nc")[1]["warnings"]
    assert warnings == ["the reference is in degC and the input in K; the scores need one unit"] * warns


def test_a_name_after_a_file(tmp_path):
    path = tmp_path / "a.fits"
    flags = fits.ImageHDU((Y == 3).astype("i2") * 4, name="DQ")
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(SCENE, name="SCI"), flags]).writeto(path)
    assert repaired(path, mask=f"{path}#DQ")[1]["filled"] == 32
    with pytest.raises(UsageError, match=r"has no array QQ; give .*#NAME with one of SCI, DQ"):
        repaired(path, mask=f"{path}#QQ")
    fits.writeto(f"{path}#DQ", (Y < 2).astype("u1"))
    assert repaired(path, mask=f"{path}#DQ")[1]["filled"] == 64


def test_unsigned_bytes_beside_a_land_mask(tmp_path):
    stored = np.where(Y == 8, 255, SCENE * 2).astype("u1").view("i1")
    attributes = {"_Unsigned": "true", "scale_factor": 0.5, "_FillValue": np.int8(-1)}
    dataset = xr.Dataset({"v": (("y", "x"), stored, attributes), "land": (("y", "x"), X > 29)})
    dataset.to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    output, _ = repaired(tmp_path / "a.nc", protect=f"{tmp_path}/a.nc#land")
    called = xr.decode_cf(trnnm_cli.inpaint(dataset, protect=X > 29, **FAST).data)
    for result in (xr.load_dataset(output), called):
        assert_allclose(result.v, np.where((Y == 8) & (X > 29), np.nan, SCENE), atol=2)


def test_a_datasets_bounds_pass_through():
    dataset = field().to_dataset().assign(edges=(("lat", "two"), np.ones((20, 2))))
    dataset.lat.attrs["bounds"] = "edges"
    assert list(trnnm_cli.inpaint(dataset, "columns:1", **FAST).details) == ["v"]


def test_hdf5_after_a_user_block_and_by_any_path(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file["a/data"] = np.where(Y == 8, np.nan, SCENE)
        file["b/data"], file["c"] = file["a/data"], h5py.SoftLink("/a")
    for variable in ("/b/data", "c/data"):
        assert repaired(tmp_path / "a.h5", variable=variable)[1]["filled"] == 32


@pytest.mark.parametrize("name", ["a.h5", "a.nc"])
def test_a_missing_filter_is_named(tmp_path, name):
    with h5py.File(tmp_path / name, "w") as file:
        array = file.create_dataset(
            "v", (20, 32), "f8", chunks=(20, 32), compression=400, allow_unknown_filter=True
        )
        array.id.write_direct_chunk((0, 0), SCENE.tobytes())
    with pytest.raises(InputError, match="needs HDF5 filter 400"):
        repaired(tmp_path / name)


@pytest.mark.parametrize("card", [b"NAXIS   =                    2", b"NAXIS   =                    0"])
def test_an_absurd_fits_header_is_refused(tmp_path, card):
    path = tmp_path / "a.fits"
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(SCENE)]).writeto(path)
    path.write_bytes(path.read_bytes().replace(card, card[:-8] + b"99999999"))
    with pytest.raises(InputError, match="NAXIS is 99999999"):
        repaired(path)


@pytest.mark.parametrize(("name", "output"), [("a.nc", "b.nc"), ("a.h5", "b.h5")])
def test_a_full_disk_is_named(tmp_path, name, output):
    resource = pytest.importorskip("resource")
    data = np.random.default_rng(0).random((200, 200))
    data[::2] = np.nan
    xr.Dataset({"v": (("y", "x"), data)}).to_netcdf(
        tmp_path / name, engine="netcdf4", encoding={"v": {"zlib": True}}
    )
    room = (tmp_path / name).stat().st_size + 20_000
    run = subprocess.run(
        [
            sys.executable,
            "-m",
            "trnnm_cli",
            "inpaint",
            name,
            "-o",
            output,
            "--method",
            "smooth",
            "--no-estimate",
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert (run.returncode, run.stderr) == (
        4,
        f"error: cannot write {output}: File too large; write somewhere else\n",
    )
