import io
import os
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image
from stills_support import ROWS, animate, noise, read, repair

from trnnm_cli.errors import InputError
from trnnm_cli.media.files import open_media
from trnnm_cli.media.formats import Limits

FRAMES = noise((3, 6, 5, 3))


def encoded(format, count=1, **options):
    file = io.BytesIO()
    if format == "npy":
        np.save(file, FRAMES)
    elif format == "tiff":
        tifffile.imwrite(file, FRAMES[:count], photometric="rgb", compression="zlib", metadata=None)
    elif count > 1:
        animate(file, FRAMES, format=format, **options)
    else:
        Image.fromarray(FRAMES[0]).save(file, format, **options)
    return file.getvalue()


FILES = {format: encoded(format) for format in ("png", "jpeg", "webp", "bmp", "ppm", "gif", "tiff", "npy")}
FILES |= {f"animated {format}": encoded(format, 3) for format in ("png", "webp", "gif", "tiff")}


@pytest.mark.parametrize("kind", FILES)
def test_a_truncated_file_is_one_line_and_never_a_shorter_result(tmp_path, capfd, kind):
    path, data = tmp_path / "in", FILES[kind]
    for length in range(len(data) - 3, 20, -7):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=r"\A[^\n]*; [^\n]*\Z"):
            read(path)
    assert capfd.readouterr().err == ""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", FILES)
@given(data=st.data())
def test_a_corrupt_file_is_refused_or_goes_through(tmp_path_factory, kind, data):
    content = bytearray(FILES[kind])
    content[data.draw(st.integers(18, min(len(content), 300) - 1))] ^= data.draw(st.integers(1, 255))
    path = tmp_path_factory.getbasetemp() / "corrupt"
    path.write_bytes(content)
    try:
        if min(len(frame) for frame in read(path)) <= max(ROWS):
            return
        output, frames, _ = repair(path)
    except InputError:
        return
    # Only the input may be refused: what was written must open, and hold what it was given.
    for written, given_frame in zip(read(output), frames, strict=True):
        assert_array_equal(written, given_frame, strict=True)


def declaring(kind, side):
    """A tiny file that claims to be `side` pixels square."""
    data = bytearray(FILES[kind])
    if kind == "png":
        struct.pack_into(">II", data, 16, side, side)
        struct.pack_into(">I", data, 29, zlib.crc32(data[12:29]))
    elif kind == "jpeg":
        struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, side, side)
    elif kind == "animated webp":
        data[24:30] = (side - 1).to_bytes(3, "little") * 2
    elif kind == "tiff":
        with tifffile.TiffFile(file := io.BytesIO(data)) as tiff:
            for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                tiff.pages[0].tags[name].overwrite(side)
        return file.getvalue()
    elif kind in ("bmp", "gif"):
        struct.pack_into("<ii" if kind == "bmp" else "<HH", data, 18 if kind == "bmp" else 6, side, side)
    elif kind == "ppm":
        return data.replace(b"5 6", b"%d %d" % (side, side), 1)
    else:
        return data.replace(b"(3, 6, 5, 3), }" + b" " * 8, b"(3, %d, %d, 3), }" % (side, side))
    return data


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
def test_huge_declared_sizes_are_refused_from_the_header_in_little_memory(tmp_path):
    kinds = ["png", "jpeg", "animated webp", "bmp", "ppm", "gif", "tiff", "npy"]
    for kind in kinds:
        for side in (20_000, 60_000):
            (tmp_path / f"{kind} {side}").write_bytes(declaring(kind, side))
    script = """
import pathlib, resource
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
from trnnm_cli.errors import InputError
from trnnm_cli.media import files, formats
for path in pathlib.Path().iterdir():
    try:
        files.open_media(path, formats.Limits())
    except InputError as error:
        print(error)
"""
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True)
    lines = run.stdout.decode().splitlines()
    assert (len(lines), run.stderr) == (2 * len(kinds), b"")
    for line in lines:
        assert "--limit-scale 4" in line if " 60000 " in line else "too small" in line or "ends early" in line


def test_large_real_scenes_pass_and_the_scale_moves_the_limits(tmp_path):
    path = tmp_path / "scene.tif"
    tifffile.imwrite(path, shape=(20_000, 25_000), dtype="u1")
    assert open_media(path, Limits()).width == 25_000
    with pytest.raises(InputError, match="500,000,000 pixels"):
        open_media(path, Limits(0.4))
    np.save(tmp_path / "cube.npy", np.zeros((1, 1, 5000)))
    with pytest.raises(InputError, match="--limit-scale 2"):
        read(tmp_path / "cube.npy")
    assert open_media(tmp_path / "cube.npy", Limits(2)).height == 1


def test_what_is_not_a_file_with_content_is_refused(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("BMW and P1 are not pictures")
    (tmp_path / "loop").symlink_to("loop")
    os.mkfifo(tmp_path / "pipe")
    causes = {
        "empty": "is empty",
        "text": "known format",
        "loop": "cannot read",
        "pipe": "pipe",
        "absent": "No such",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


@pytest.mark.parametrize("name", ["-a b:%d [bold] 写真.JPG", "*?.tif", "~", "x.zip", "file:x.npy"])
@pytest.mark.parametrize("kind", ["png", "tiff"])
def test_content_decides_and_names_are_only_names(tmp_path, name, kind):
    (tmp_path / name).write_bytes(FILES[kind])
    output, frames, _ = repair(tmp_path / name, tmp_path / f"{name}.{kind}")
    assert_array_equal(read(tmp_path / name), FRAMES[:1])
    assert_array_equal(read(output), frames)


def test_a_webp_canvas_that_could_not_be_written_back_is_refused(tmp_path):
    data = FILES["animated webp"]
    (tmp_path / "in").write_bytes(data[:24] + (20_000).to_bytes(3, "little") + data[27:])
    with pytest.raises(InputError, match="canvas"):
        open_media(tmp_path / "in", Limits())
