import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from stills_support import convert, exif, noise, read, repair, repaired, shown

from trnnm_cli.errors import InputError


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def test_frames_come_in_natural_order_and_keep_their_names_and_metadata(folder):
    names, frames = ["frame_2.png", "Frame_9.TIF", "frame_10.png"], noise((3, 5, 6, 3))
    for index, name in enumerate(names):
        Image.fromarray(frames[index]).save(folder / name, icc_profile=name.encode())
    (folder / "notes.txt").write_text("not a frame")
    (folder / "._frame_2.png").write_text("not a frame")
    assert_array_equal(read(folder), frames)
    output = repair(folder)[0]
    assert sorted(path.name for path in output.iterdir()) == sorted(names)
    for index, name in enumerate(names):
        after, _, info = shown(output / name)
        assert_array_equal(after[0], repaired(frames[index]))
        assert info["icc_profile"] == name.encode()


def test_jpeg_frames_become_png_without_taking_another_frames_name(folder):
    for name in ("1.jpg", "2.jpg", "2.png"):
        Image.fromarray(noise((5, 6, 3))).save(folder / name, exif=exif())
    output, frames, written = repair(folder)
    after = [shown(output / name) for name in ("1.png", "2.png.png", "2.png")]
    assert_array_equal([samples[0] for samples, _, _ in after], frames)
    assert (after[0][2]["exif"], written.lossy) == (exif(), False)


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_a_clip_goes_to_a_folder_and_back(tmp_path, dtype):
    clip = noise((12, 4, 5, 3)).astype(dtype)
    np.save(tmp_path / "in.npy", clip)
    frames = convert(tmp_path / "in.npy", "frames")[0]
    assert_array_equal(np.load(convert(frames, "back.npy")[0]), clip, strict=True)


def test_empty_unlike_and_broken_frames_are_errors(folder):
    with pytest.raises(InputError, match="no pictures"):
        read(folder)
    Image.new("L", (4, 3)).save(folder / "1.png")
    Image.new("L", (5, 3)).save(folder / "2.png")
    with pytest.raises(InputError, match=r"2\.png is 5×3.*1\.png is 4×3"):
        read(folder)
    (folder / "2.png").write_bytes(b"")
    with pytest.raises(InputError, match=r"2\.png is empty"):
        read(folder)
