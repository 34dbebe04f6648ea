"""Samples go in and out of video unchanged, and are handed over as displayed."""

import numpy as np
import pytest
from PIL import Image
from support import photo
from video_support import checksums, describe, ffmpeg, make_video, raw, read, write

from trnnm_cli.core.frames import SampleFormat
from trnnm_cli.errors import UsageError
from trnnm_cli.media.files import open_media
from trnnm_cli.media.formats import Limits
from trnnm_cli.media.source import ArraySource

FULL = [(47, 65, 3)]
PIXEL_FORMATS = [
    # name, codec, extension, plane shapes, colour, greatest value
    ("yuv420p", "ffv1", "mkv", [(47, 65, 1), (24, 33, 2)], "yuv", 255),
    ("yuv411p", "rawvideo", "y4m", [(47, 65, 1), (47, 17, 2)], "yuv", 255),
    ("yuvj422p", "mjpeg", "avi", [(47, 65, 1), (47, 33, 2)], "yuv", 255),
    ("yuva420p", "ffv1", "mkv", [(47, 65, 2), (24, 33, 2)], "yuv", 255),
    ("yuv420p10le", "ffv1", "mkv", [(47, 65, 1), (24, 33, 2)], "yuv", 1023),
    ("yuv444p12le", "ffv1", "nut", FULL, "yuv", 4095),
    ("yuv444p", "libx264", "ts", FULL, "yuv", 255),
    ("nv12", "rawvideo", "nut", [(47, 65, 1), (24, 33, 2)], "yuv", 255),
    ("gray", "ffv1", "avi", [(47, 65, 1)], "grey", 255),
    ("gray16be", "png", "mov", [(47, 65, 1)], "grey", 65535),
    ("ya8", "png", "mov", [(47, 65, 2)], "grey", 255),
    ("bgra", "rawvideo", "avi", [(47, 65, 4)], "rgb", 255),
    ("gbrp", "libvpx-vp9", "webm", FULL, "rgb", 255),
    ("gbrp10le", "ffv1", "mkv", FULL, "rgb", 1023),
    ("rgba64be", "png", "mov", [(47, 65, 4)], "rgb", 65535),
]


def clip_source(clip, sample_format):
    count, height, width = len(clip), *clip[0].shape[:2]
    frames = [(frame,) for frame in clip]
    return ArraySource(
        lambda: iter(frames),
        sample_format,
        height=height,
        width=width,
        frame_count=count,
        is_clip=True,
        name="clip",
    )


@pytest.mark.parametrize(("name", "codec", "extension", "shapes", "colour", "top"), PIXEL_FORMATS)
def test_default_output_is_bit_exact(tmp_path, name, codec, extension, shapes, colour, top):
    path = make_video(tmp_path / f"in.{extension}", "-pix_fmt", name, "-c:v", codec, size="65x47")
    source = read(path)
    assert [plane.shape for plane in next(source.frames())] == shapes
    assert (source.sample_format.colour, source.sample_format.value_range) == (colour, (0, top))
    assert (source.height, source.width, source.is_clip) == (47, 65, True)
    assert source.sample_format.lossy == (codec in ("mjpeg", "libx264", "libvpx-vp9"))

    written = write(source, tmp_path / "out.mkv")

    assert (written.lossy, written.notes) == (False, ())
    assert raw(tmp_path / "out.mkv", name) == raw(path, name)


@pytest.mark.parametrize(
    ("name", "size"),
    [("yuv410p", "354x47"), ("yuv420p", "7x47"), ("yuv420p", "50x18"), ("yuv420p", "853x641")],
)
def test_sizes_that_upset_ffv1_slices_are_bit_exact(tmp_path, name, size):
    noise = f"format={name},noise=alls=90"
    path = make_video(
        tmp_path / "in.nut", "-vf", noise, "-pix_fmt", name, "-c:v", "rawvideo", size=size, frames=1
    )
    write(read(path), tmp_path / "out.mkv")
    assert raw(tmp_path / "out.mkv", name) == raw(path, name)


def test_sixteen_bit_grey_with_alpha_becomes_equal_channels(tmp_path):
    path = make_video(tmp_path / "in.mov", "-pix_fmt", "ya16be", "-c:v", "png")
    assert "three equal channels" in write(read(path), tmp_path / "out.mkv").notes[0]
    expected = np.frombuffer(raw(path, "ya16be"), ">u2").reshape(-1, 2)[:, [0, 0, 0, 1]]
    assert raw(tmp_path / "out.mkv", "rgba64be") == expected.tobytes()


def test_an_edit_changes_only_its_own_samples(tmp_path):
    path = make_video(tmp_path / "in.mp4", "-pix_fmt", "yuv420p")
    source = read(path)

    def edited():
        for luma, chroma in source.frames():
            luma[10] = 7  # Would spread to later frames if this were the decoder's memory.
            yield luma, chroma

    write(source, tmp_path / "out.mkv", edited())
    expected = np.frombuffer(raw(path, "yuv420p"), np.uint8).reshape(5, -1, 64).copy()
    expected[:, 10] = 7
    assert raw(tmp_path / "out.mkv", "yuv420p") == expected.tobytes()


@pytest.mark.parametrize(
    ("options", "channels"), [(["-pix_fmt", "pal8"], 3), (["-pix_fmt", "bgra", "-flipped_raw_rgb", "1"], 4)]
)
def test_palette_and_bottom_up_avi_read_as_displayed(tmp_path, options, channels):
    path = make_video(tmp_path / "in.avi", "-c:v", "rawvideo", *options)
    samples = np.stack([frame[0] for frame in read(path).frames()])
    assert samples.tobytes() == raw(path, "rgba" if channels == 4 else "rgb24")


def test_webm_opacity_is_read(tmp_path):
    fade = "format=yuva420p,lut=a=100"
    source = read(make_video(tmp_path / "in.webm", "-vf", fade, "-lossless", "1", frames=2))
    assert source.sample_format.alpha
    assert (next(source.frames())[0][..., 1] == 100).all()


@pytest.mark.parametrize("mirror", [[], ["-display_hflip"]])
@pytest.mark.parametrize("angle", [0, 90, 180, 270])
def test_frames_are_upright_and_stored_as_they_were(tmp_path, angle, mirror):
    plain = make_video(tmp_path / "plain.mp4", "-pix_fmt", "yuv420p", "-c:v", "ffv1", size="65x47", frames=1)
    path = tmp_path / "in.mp4"
    ffmpeg("-display_rotation", angle, *mirror, "-i", plain, "-c", "copy", path)
    source, displayed = read(path), raw(path, "yuv420p")

    [(luma, chroma)] = source.frames()
    assert luma.shape[:2] == (source.height, source.width) == ((65, 47) if angle % 180 else (47, 65))
    assert luma.tobytes() + chroma.transpose(2, 0, 1).tobytes() == displayed
    assert write(source, tmp_path / "out.mkv").notes == ()
    assert raw(tmp_path / "out.mkv", "yuv420p") == displayed
    assert "65x47" in describe(tmp_path / "out.mkv")


def test_avi_gets_upright_frames_in_place_of_a_rotation(tmp_path):
    plain = make_video(tmp_path / "plain.mp4", "-pix_fmt", "yuv422p")
    ffmpeg("-display_rotation", 90, "-i", plain, "-c", "copy", tmp_path / "in.mp4")
    source = read(tmp_path / "in.mp4")
    written = write(source, tmp_path / "out.avi", codec="ffv1")
    (luma, chroma), (stored,) = next(source.frames()), next(read(tmp_path / "out.avi").frames())
    assert np.array_equal(stored, np.dstack([luma, chroma.repeat(2, axis=0)]))
    assert "upright" in written.notes[0]


@pytest.mark.parametrize(("matrix", "span"), [("bt709", "tv"), ("bt470bg", "pc"), ("bt2020nc", "tv")])
def test_rgb_view_follows_the_colour_tags(tmp_path, matrix, span):
    path = tmp_path / "in.mkv"
    ffmpeg(
        *("-f", "lavfi", "-i", "color=0x1DBC3B:s=33x17:d=0.04,format=rgb24", "-pix_fmt", "yuv420p"),
        *("-colorspace", matrix, "-color_range", span, "-c:v", "ffv1", path),
    )
    source = read(path)
    rgb = source.as_rgb(next(source.frames()))
    assert rgb.shape == (17, 33, 3)
    assert np.abs(rgb - np.array([29, 188, 59])).max() <= 2


@pytest.mark.parametrize(
    ("name", "dtype", "shape", "sample_format"),
    [
        ("gray", np.uint8, (1, 1, 1), SampleFormat("grey", value_range=(0, 255))),
        ("gray", np.uint8, (2, 33, 1), SampleFormat("bands", value_range=(0, 255))),
        ("rgb24", np.uint8, (9, 7, 3), SampleFormat("rgb", value_range=(0, 255))),
        ("rgba64le", np.uint16, (9, 7, 4), SampleFormat("rgb", alpha=True, value_range=(0, 65535))),
    ],
)
def test_arrays_are_stored_losslessly(tmp_path, name, dtype, shape, sample_format):
    clip = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (3, *shape), dtype, endpoint=True)
    written = write(clip_source(clip, sample_format), tmp_path / "out.mkv")
    assert (written.lossy, written.notes) == (False, ())
    assert raw(tmp_path / "out.mkv", name) == clip.tobytes()


def test_one_bit_samples_show_as_black_and_white(tmp_path):
    clip = np.eye(8, dtype=np.uint8).reshape(1, 8, 8, 1)
    written = write(clip_source(clip, SampleFormat("grey", value_range=(0, 1))), tmp_path / "out.mkv")
    assert raw(tmp_path / "out.mkv", "gray") == (clip * 255).tobytes()
    assert "stretched" in written.notes[0]


def test_an_animation_keeps_its_delays(tmp_path):
    first, *rest = (Image.new("RGB", (8, 8), colour) for colour in ("red", "lime", "blue"))
    first.save(tmp_path / "in.gif", save_all=True, append_images=rest, duration=[30, 500, 70], comment="Hi")
    written = write(open_media(tmp_path / "in.gif", Limits()), tmp_path / "out.mkv")
    assert "text and comments" in written.notes[0]
    assert raw(tmp_path / "out.mkv", "rgb24") == b"".join(frame.tobytes() for frame in (first, *rest))
    assert [start * 1000 for start, _, _ in checksums(tmp_path / "out.mkv")] == [0, 30, 530]
    assert "Duration: 00:00:00.60" in describe(tmp_path / "out.mkv")


@pytest.mark.parametrize(
    ("extension", "codec", "size", "expected"),
    [
        ("mp4", None, (48, 64), "h264 (High)"),
        ("mp4", None, (47, 65), "h264 (High 4:4:4"),
        ("mov", None, (48, 64), "h264 (High)"),
        ("avi", None, (48, 64), "h264 (High)"),
        ("webm", None, (47, 65), "vp9 (Profile 0)"),
        ("mp4", "H.265", (48, 64), "hvc1"),
        ("mkv", "av1", (47, 65), "av1"),
        ("mov", "prores", (47, 65), "prores"),
        ("avi", "mpeg4", (47, 65), "mpeg4"),
    ],
)
def test_lossy_output_keeps_size_and_colours(tmp_path, capfd, extension, codec, size, expected):
    clip = np.stack([photo(size=size)] * 3)
    path = tmp_path / f"out.{extension}"
    written = write(clip_source(clip, SampleFormat("rgb", value_range=(0, 255))), path, codec=codec)
    assert written.lossy
    assert "not 8-bit RGB" in written.notes[0]
    assert expected in describe(path)
    assert (
        np.abs(np.frombuffer(raw(path, "rgb24"), np.uint8).reshape(clip.shape) - clip.astype(int)).mean() < 5
    )
    assert capfd.readouterr() == ("", "")


def test_crf_trades_size_for_quality(tmp_path):
    source = clip_source([photo(size=(64, 64))], SampleFormat("rgb", value_range=(0, 255)))
    write(source, tmp_path / "fine.mp4", crf=5)
    write(source, tmp_path / "coarse.mp4", crf=40)
    assert (tmp_path / "fine.mp4").stat().st_size > 1.5 * (tmp_path / "coarse.mp4").stat().st_size


@pytest.mark.parametrize(
    ("extension", "encoding", "message"),
    [
        ("mp4", {"codec": "nonsense"}, "choose from ffv1, h264"),
        ("webm", {"codec": "h264"}, "choose from vp9, av1"),
        ("mkv", {"crf": 20}, "does not apply to ffv1"),
        ("mp4", {"crf": 52}, r"0 \(best\) to 51"),
        ("mp4", {"crf": -1}, "out of range"),
        ("mp4", {"codec": "hevc"}, "cannot encode 8×8"),
    ],
)
def test_unsuitable_encodings_are_refused(tmp_path, extension, encoding, message):
    source = clip_source(np.zeros((1, 8, 8, 3), np.uint8), SampleFormat("rgb"))
    with pytest.raises(UsageError, match=message):
        write(source, tmp_path / f"out.{extension}", **encoding)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("dtype", "channels", "colour"),
    [(np.float32, 3, "rgb"), (np.int16, 1, "grey"), (np.uint8, 4, "cmyk"), (np.uint8, 7, "bands")],
)
def test_samples_that_video_cannot_hold_are_refused(tmp_path, dtype, channels, colour):
    with pytest.raises(UsageError, match=r"write \.tif or \.npy"):
        write(clip_source(np.zeros((1, 8, 8, channels), dtype), SampleFormat(colour)), tmp_path / "out.mkv")


def test_pages_of_different_sizes_are_refused(tmp_path):
    Image.new("L", (8, 8)).save(tmp_path / "in.tif", append_images=[Image.new("L", (8, 9))], save_all=True)
    with pytest.raises(UsageError, match="differ in size"):
        write(open_media(tmp_path / "in.tif", Limits()), tmp_path / "out.mkv")
