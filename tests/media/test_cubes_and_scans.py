"""MATLAB, ENVI, DPX, JPEG XL and PAM, against SciPy, h5py, GDAL and FFmpeg."""

import json
import struct

import av
import h5py
import imagecodecs
import numpy as np
import pytest
import rasterio
import scipy.io
from rasterio.transform import Affine
from stills_support import convert, noise, read, repair, repaired
from support import photo, trnnm

from trnnm_cli import inpaint_file
from trnnm_cli.core import blocks
from trnnm_cli.errors import InputError, OutputError, UsageError
from trnnm_cli.media.files import open_media
from trnnm_cli.media.formats import Limits

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
QUICK = {"method": "smooth", "estimate": False, "threads": 1}
PLACE = Affine(30, 0, 500_000, 0, -30, 4_000_000)


def cube(height=20, width=24, bands=5):
    y, x, band = np.ogrid[:height, :width, :bands]
    return 1000 + 3 * y + 2 * x + 50 * band


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 3), (6, 7, 3, 2)])
def test_a_mat_file_keeps_its_other_variables(tmp_path, shape, compress):
    data = noise(shape).astype("f4")
    others = {"before": {"note": "text"}, "Omega": data > 9, "wavelength": np.arange(5.0)}
    scipy.io.savemat(tmp_path / "a.mat", {**others, "X": data, "after": "more"}, do_compression=compress)
    new = scipy.io.loadmat(repair(tmp_path / "a.mat")[0], simplify_cells=True)
    assert new["X"].dtype == data.dtype
    np.testing.assert_array_equal(new["X"], repaired(data))
    np.testing.assert_equal({name: new[name] for name in others}, others)
    assert new["after"] == "more"


def test_doubles_that_matlab_stored_as_bytes_take_fractions(tmp_path):
    data = (cube(bands=1)[..., 0] % 256).astype("u1")
    data[5:] += 1
    scipy.io.savemat(tmp_path / "a.mat", {"X": data})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[144] = 6  # The class is now double.
    (tmp_path / "a.mat").write_bytes(content)
    inpaint_file(tmp_path / "a.mat", tmp_path / "b.mat", mask="rows:5", **QUICK)
    new = scipy.io.loadmat(tmp_path / "b.mat")["X"]
    assert (new[5] % 1).any()
    np.testing.assert_array_equal(new[6:], data[6:])


def test_a_mat_file_of_version_7_3_is_read_in_matlabs_order(tmp_path):
    data = noise((6, 7, 3), 65535)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.create_dataset("X", data=data.T, compression="gzip").attrs["MATLAB_class"] = np.bytes_("uint16")
        file.create_dataset("names", data=data[..., 0]).attrs["MATLAB_class"] = np.bytes_("char")
    head = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(head)
    target, _, _ = repair(tmp_path / "a.mat")
    assert target.read_bytes().startswith(head)
    with h5py.File(target) as file:
        np.testing.assert_array_equal(file["X"][()].T, repaired(data))
        np.testing.assert_array_equal(file["names"], data[..., 0])


def save_envi(path, data, interleave="bsq", **more):
    height, width, count = data.shape
    profile = {"height": height, "width": width, "count": count, "dtype": data.dtype, "transform": PLACE}
    with (
        rasterio.Env(GDAL_PAM_ENABLED=False),
        rasterio.open(path, "w", "ENVI", crs="EPSG:32633", interleave=interleave, **profile, **more) as file,
    ):
        file.write(data.transpose(2, 0, 1))
    return path


def load_envi(path):
    with rasterio.open(path) as file:
        return file.read().transpose(1, 2, 0), file.nodata


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_an_envi_cube_is_filled_where_its_header_says(tmp_path, monkeypatch, interleave, in_blocks):
    if in_blocks:
        monkeypatch.setattr(blocks, "LARGE_PIXELS", 100)
    truth = cube().astype("i2")
    data = truth.copy()
    data[:, 9, 2] = -9999
    save_envi(tmp_path / "a.dat", data, interleave, nodata=-9999)
    with (tmp_path / "a.hdr").open("ab") as header:
        header.write(
            b"data gain values = {2, 2, 2, 2, 2}\nwavelength units = \xb5m\nwavelength = {1, 2,\n 3, 4, 5}\n"
        )
    inpaint_file(tmp_path / "a.hdr", **QUICK)
    new, nodata = load_envi(tmp_path / "a.restored.dat")
    assert nodata == -9999
    np.testing.assert_allclose(new, truth, atol=2)
    np.testing.assert_array_equal(new[data > 0], data[data > 0])
    assert (tmp_path / "a.restored.hdr").read_bytes() == (tmp_path / "a.hdr").read_bytes()
    source = open_media(tmp_path / "a.dat", Limits())
    np.testing.assert_allclose(source.grid.transform.ravel(), PLACE[:6])
    assert source.sample_format.scale == 2


def test_a_folder_of_cubes_has_one_input_for_each_pair(tmp_path):
    (folder := tmp_path / "in").mkdir()
    save_envi(folder / "a.img", cube().astype("f4"))
    save_envi(folder / "b", cube().astype("u2"))
    (folder / "notes.dat").write_text("no cube")
    options = ("--mask", "rows:3", "--method", "smooth", "-j", 1, "--report", "-")
    run = trnnm("inpaint", folder, "-o", f"{tmp_path}/out/", *options)
    assert [json.loads(line)["format"] for line in run.stdout.splitlines()] == ["envi", "envi"]
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"a.img", "a.hdr", "b.img", "b.hdr"}


def test_an_output_never_replaces_the_header_of_another_cube(tmp_path):
    header = save_envi(tmp_path / "a.dat", cube().astype("u2")).with_suffix(".hdr").read_bytes()
    np.save(tmp_path / "b.npy", data := cube(9, 8, 2).astype("f4"))
    with pytest.raises(OutputError, match="belongs to"):
        inpaint_file(tmp_path / "b.npy", tmp_path / "a.bil")
    inpaint_file(tmp_path / "b.npy", tmp_path / "b.bil", mask="value:0", **QUICK)
    assert (tmp_path / "a.hdr").read_bytes() == header
    np.testing.assert_array_equal(load_envi(tmp_path / "b.bil")[0], data)
    with pytest.raises(UsageError, match="would replace"):
        inpaint_file(tmp_path / "a.dat", tmp_path / "a.hdr")


def test_a_new_mat_file_has_matlabs_order(tmp_path):
    np.save(tmp_path / "a.npy", clip := noise((2, 6, 7, 3)))
    new = scipy.io.loadmat(convert(tmp_path / "a.npy", "b.mat")[0])["data"]
    np.testing.assert_array_equal(new, np.moveaxis(clip, 0, -1))


def ffmpeg_samples(content):
    """Decodes a DPX with FFmpeg, as (height, width, channels) in the file's own values."""
    (frame,) = av.CodecContext.create("dpx", "r").decode(av.Packet(content))
    return np.atleast_3d(frame.to_ndarray())


def save_dpx(path, samples, pixel_format):
    encoder = av.CodecContext.create("dpx", "w")
    encoder.height, encoder.width, encoder.pix_fmt = *samples.shape[:2], pixel_format
    (packet,) = encoder.encode(av.VideoFrame.from_ndarray(samples.squeeze(), pixel_format))
    path.write_bytes(bytes(packet))
    return path


@pytest.mark.parametrize(
    ("pixel_format", "channels", "peak"),
    [
        ("gray", 1, 255),
        ("rgb24", 3, 255),
        ("gbrp10be", 3, 1023),
        ("gbrp12le", 3, 4095),
        ("rgba64le", 4, 65535),
    ],
)
def test_a_dpx_keeps_its_header_and_depth(tmp_path, pixel_format, channels, peak):
    samples = noise((6, 7, channels), peak)
    old = save_dpx(tmp_path / "a.dpx", samples, pixel_format).read_bytes()
    new = repair(tmp_path / "a.dpx")[0].read_bytes()
    np.testing.assert_array_equal(ffmpeg_samples(new), repaired(samples))
    assert (new[:1664], len(new)) == (old[:1664], len(old))


@pytest.mark.parametrize(("bits", "method"), [(10, 1), (10, 2), (12, 0), (12, 2)])
@pytest.mark.parametrize("descriptor", [6, 50, 51])
def test_dpx_packings_mean_what_they_mean_to_ffmpeg(tmp_path, descriptor, bits, method):
    head = bytearray(save_dpx(tmp_path / "a.dpx", noise((6, 7), 65535), "gray16be").read_bytes()[:1664])
    struct.pack_into(">B2xBH", head, 800, descriptor, bits, method)
    (tmp_path / "a.dpx").write_bytes(old := bytes(head) + (noise(6 * 7 * 8) & 63).tobytes())
    new = repair(tmp_path / "a.dpx")[0].read_bytes()
    np.testing.assert_array_equal(ffmpeg_samples(new), repaired(ffmpeg_samples(old)))
    np.testing.assert_array_equal(read(tmp_path / "a.dpx")[0], ffmpeg_samples(old))


def test_a_sequence_comes_out_as_dpx_frames(tmp_path):
    (tmp_path / "scan").mkdir()
    for number in range(3):
        np.save(path := tmp_path / "frame.npy", photo(size=(16, 20)))
        convert(path, "new.dpx")[0].rename(tmp_path / "scan" / f"00000{number}.dpx")
    inpaint_file(tmp_path / "scan", tmp_path / "out", sequence=True, format="dpx", mask="rows:0", **QUICK)
    new = ffmpeg_samples((tmp_path / "out" / "000002.dpx").read_bytes())
    np.testing.assert_array_equal(new[1:], photo(size=(16, 20))[1:])


@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 3), (2, 6, 7, 4)])
def test_jpeg_xl_is_read(tmp_path, shape):
    samples = noise(shape, 65535)
    (tmp_path / "a.jxl").write_bytes(imagecodecs.jpegxl_encode(samples, lossless=True))
    np.testing.assert_array_equal(np.squeeze(read(tmp_path / "a.jxl")), samples)


def test_pam_is_read(tmp_path):
    samples = noise((6, 7, 4), 1023)
    head = b"P7\nWIDTH 7\nHEIGHT 6\n# a comment\nDEPTH 4\nMAXVAL 1023\nTUPLTYPE RGB_ALPHA\nENDHDR\n"
    (tmp_path / "a.pam").write_bytes(head + samples.astype(">u2").tobytes())
    np.testing.assert_array_equal(read(tmp_path / "a.pam")[0], samples)
    assert open_media(tmp_path / "a.pam", Limits()).sample_format.value_range == (0, 1023)


@pytest.mark.parametrize("name", ["a.mat", "a.img", "a.dpx"])
def test_a_truncated_file_is_refused(tmp_path, name):
    np.save(tmp_path / "a.npy", noise((30, 40, 3)))
    inpaint_file(tmp_path / "a.npy", path := tmp_path / name, mask="rows:1", **QUICK)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(InputError, match="truncated"):
        read(path)
