"""The formats that imageio reads: no bits are cut, and the output is lossless."""

import struct
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from stills_support import noise, read
from video_support import ffmpeg

from trnnm_cli import InputError, inpaint_file

DEEP = noise((16, 24, 3), 65535)


def assert_kept(path, samples, ending):
    report = inpaint_file(path, mask="rows:5", method="smooth", estimate=False).report
    assert (report["output"][-4:], report["lossy"]) == (ending, False)
    assert "Not kept" in report["warnings"][-1]
    assert_array_equal(np.delete(read(path.with_name(f"a.restored{ending}")), 5, 1), np.delete(samples, 5, 1))


@pytest.mark.parametrize(
    ("ending", "mode"), [("tga", "RGBA"), ("tga", "P"), ("jp2", "L"), ("pcx", "RGB"), ("qoi", "RGBA")]
)
def test_eight_bits(tmp_path, ending, mode):
    image = Image.fromarray(noise((16, 24, 4))[..., : 4 if mode == "RGBA" else 3]).convert(mode)
    image.save(path := tmp_path / f"a.{ending}")
    assert_kept(path, np.atleast_3d(image.convert("RGB") if mode == "P" else image)[None], ".png")


@pytest.mark.parametrize(
    ("name", "bits", "encode"),
    [
        ("a.jp2", 16, lambda samples: imagecodecs.jpeg2k_encode(samples, reversible=True)),
        (
            "a.j2k",
            12,
            lambda samples: imagecodecs.jpeg2k_encode(samples, codecformat="j2k", bitspersample=12),
        ),
        ("a.avif", 10, lambda samples: imagecodecs.avif_encode(samples, 100, bitspersample=10)),
    ],
)
def test_deep_colour_keeps_every_bit(tmp_path, name, bits, encode):
    samples = DEEP >> 16 - bits
    (tmp_path / name).write_bytes(encode(samples))
    assert_array_equal(read(tmp_path / name)[0], samples)
    if name.endswith(".avif"):  # A photo, which is stretched to the output's depth so as to look the same.
        assert_kept(tmp_path / name, np.round(samples[None] / 1023 * 65535), ".tif")
    else:
        assert_kept(tmp_path / name, samples[None], ".png")


@pytest.mark.parametrize("precision", ["half", "float"])
def test_exr_keeps_values_beyond_one(tmp_path, precision):
    samples = (DEEP >> 6).astype("<f4") / 8 - 2
    planes = samples.transpose(2, 0, 1)[[1, 2, 0]].tobytes()
    raw = ["-f", "rawvideo", "-pix_fmt", "gbrpf32le", "-s", "24x16", "-i", "-"]
    ffmpeg(*raw, "-format", precision, tmp_path / "a.exr", input=planes)
    assert_kept(tmp_path / "a.exr", samples[None], ".tif")


def test_a_dicom_of_several_frames(tmp_path):
    def element(group, number, kind, value):
        length = struct.pack("<xxI" if kind == b"OW" else "<H", len(value))
        return struct.pack("<HH", group, number) + kind + length + value

    frames = DEEP.transpose(2, 0, 1).astype("<u2")
    numbers = {2: 1, 0x10: 16, 0x11: 24, 0x100: 16, 0x101: 16, 0x102: 15, 0x103: 0}
    image = {number: (b"US", struct.pack("<H", value)) for number, value in numbers.items()}
    image |= {4: (b"CS", b"MONOCHROME2 "), 8: (b"IS", b"3 ")}
    parts = [
        element(2, 0x10, b"UI", b"1.2.840.10008.1.2.1\0"),
        *(element(0x28, n, *image[n]) for n in sorted(image)),
    ]
    (tmp_path / "a.dcm").write_bytes(
        b"II*\0".ljust(128, b"\0")
        + b"DICM"
        + b"".join(parts)
        + element(0x7FE0, 0x10, b"OW", frames.tobytes())
    )
    assert_kept(tmp_path / "a.dcm", frames[..., None], ".png")


def test_what_would_be_cut_is_refused(tmp_path):
    Image.fromarray(noise((4, 4, 3))).save(tmp_path / "a.sgi", bpc=2)
    with pytest.raises(InputError, match="cut to 8 bits"):
        read(tmp_path / "a.sgi")


def test_an_absent_plugin_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    (tmp_path / "a.heic").write_bytes(b"\0\0\0\x18ftypheic" + bytes(99))
    with pytest.raises(InputError, match="pip install pillow-heif"):
        read(tmp_path / "a.heic")


def test_postscript_is_never_run(tmp_path):
    Image.fromarray(noise((4, 4, 3))).save(tmp_path / "a.eps")
    with pytest.raises(InputError, match="known format"):
        read(tmp_path / "a.eps")


def test_a_raw_file_without_rawpy_is_not_read_as_a_tiff(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rawpy", None)
    tifffile.imwrite(tmp_path / "a.dng", DEEP[..., 0], photometric="minisblack")
    with pytest.raises(InputError, match="pip install rawpy"):
        read(tmp_path / "a.dng")
