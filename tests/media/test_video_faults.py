"""Bad files, odd names and failing disks."""

import errno
import io
import os
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from video_support import ffmpeg, make_video, pattern, raw, read, tone, write

from trnnm_cli.errors import InputError, OutputError
from trnnm_cli.media.formats import Limits
from trnnm_cli.media.video.containers import probe
from trnnm_cli.media.video.reader import open_video

KINDS = {
    "plain.mkv": [],
    "plain.avi": [],
    "plain.mov": [],
    "plain.nut": [],
    "faststart.mp4": ["-movflags", "faststart"],
    "fragments.mp4": ["-movflags", "empty_moov", "-g", 4],
    "piped.mkv": ["-f", "matroska"],
    "piped.avi": ["-f", "avi"],
    "plain.y4m": ["-pix_fmt", "yuv420p"],
    "plain.ts": [],
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A folder of complete ten-frame files, whose audio outlasts their video."""
    folder = tmp_path_factory.mktemp("whole")
    for name, options in KINDS.items():
        arguments = [*pattern(frames=10), *tone(0.8), *options]
        if name.startswith("piped"):
            (folder / name).write_bytes(ffmpeg(*arguments, "-"))
        else:
            ffmpeg(*arguments, folder / name)
    return folder


def count_frames(path):
    return sum(1 for _ in read(path).frames())


def ffmpeg_children():
    return [child for child in psutil.Process().children() if "ffmpeg" in child.name()]


@pytest.mark.parametrize("name", [name for name in KINDS if not name.endswith(".ts")])
def test_whole_files_are_read_and_truncated_ones_refused(whole, tmp_path, capfd, name):
    assert count_frames(whole / name) == 10
    data = (whole / name).read_bytes()
    for share in (0.07, 0.33, 0.61, 0.93):
        (tmp_path / name).write_bytes(data[: int(len(data) * share)])
        with pytest.raises(InputError, match="truncated"):
            count_frames(tmp_path / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["plain.mkv", "plain.avi", "faststart.mp4"])
def test_a_download_that_ends_in_zeros_is_refused(whole, tmp_path, name):
    data = (whole / name).read_bytes()
    (tmp_path / name).write_bytes(data[: len(data) // 2].ljust(len(data), b"\0"))
    with pytest.raises(InputError, match="truncated"):
        count_frames(tmp_path / name)


def test_a_frame_lost_in_the_middle_is_noticed(tmp_path):
    path = make_video(tmp_path / "in.avi", "-c:v", "ffv1", "-g", 1)
    data = path.read_bytes()
    second = data.index(b"00dc", data.index(b"movi") + 8)
    path.write_bytes(data[:second] + b"JUNK" + data[second + 4 :])
    with pytest.raises(InputError, match="damaged"):
        count_frames(path)


@pytest.mark.parametrize("name", ["plain.mkv", "plain.avi", "plain.mov"])
def test_bytes_after_a_finished_file_do_no_harm(whole, tmp_path, name):
    (tmp_path / name).write_bytes((whole / name).read_bytes() + b"a camera's own trailer")
    assert count_frames(tmp_path / name) == 10


@given(
    name=st.sampled_from(["plain.mkv", "plain.avi", "plain.mov", "plain.nut", "faststart.mp4"]),
    data=st.data(),
)
def test_no_prefix_of_a_file_passes_for_whole(whole, tmp_path_factory, name, data):
    content = (whole / name).read_bytes()
    path = tmp_path_factory.getbasetemp() / "prefix"
    # The very last byte may be AVI's optional padding.
    path.write_bytes(content[: data.draw(st.integers(0, len(content) - 2))])
    with pytest.raises(InputError):
        read(path)


@given(name=st.sampled_from(sorted(KINDS)), keep=st.integers(24, 64), tail=st.binary(max_size=64))
def test_any_bytes_after_a_signature_get_a_verdict(whole, name, keep, tail):
    content = (whole / name).read_bytes()
    verdict = probe(io.BytesIO(content[:keep] + tail))
    assert verdict is None or verdict.demuxer == probe(io.BytesIO(content)).demuxer


def test_files_without_video_are_refused(tmp_path):
    ffmpeg(*tone(), tmp_path / "sound.mp4")
    with pytest.raises(InputError, match="no video track"):
        read(tmp_path / "sound.mp4")
    make_video(tmp_path / "real.mkv")
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile real.mkv\n")
    with pytest.raises(InputError, match="known format"):
        read(tmp_path / "list.mp4")


def test_limits_apply_to_the_header(tmp_path):
    path = make_video(tmp_path / "in.avi", "-c:v", "ffv1")
    with pytest.raises(InputError, match="64×48, over the limit of 67 pixels"):
        open_video(path, Limits(scale=1e-6))
    path.write_bytes(path.read_bytes().replace(struct.pack("<2I", 64, 48), struct.pack("<2I", 16000, 16000)))
    with pytest.raises(InputError, match=r"16000×16000.*--limit-scale 4"):
        read(path)


def test_a_change_of_size_is_named(tmp_path):
    parts = [ffmpeg(*pattern(size), "-c:v", "libx264", "-f", "mpegts", "-") for size in ("64x48", "32x32")]
    (tmp_path / "in.ts").write_bytes(b"".join(parts))
    with pytest.raises(InputError, match=r"from 64×48 .* to 32×32 .* at frame 5"):
        count_frames(tmp_path / "in.ts")


@pytest.mark.parametrize("name", ["-a b:c %d клип.mkv", "concat:x|f%d.png", os.fsdecode(b"caf\xe9.mkv")])
def test_names_are_just_names(whole, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Path(name).write_bytes((whole / "plain.mkv").read_bytes())
    write(read(Path(name)), Path(f"{name}.mkv"))
    assert raw(f"{name}.mkv", "yuv444p") == raw(whole / "plain.mkv", "yuv444p")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("extension", ["mkv", "mp4"])
def test_a_full_disk_is_reported(whole, tmp_path, capfd, extension):
    path = tmp_path / f"out.{extension}"
    path.symlink_to("/dev/full")
    with pytest.raises(OSError) as caught:
        write(read(whole / "plain.mkv"), path)
    assert caught.value.errno == errno.ENOSPC
    assert capfd.readouterr() == ("", "")


def test_an_error_in_the_frames_passes_through_and_ends_ffmpeg(whole, tmp_path):
    source = read(whole / "plain.mkv")

    def failing():
        yield from source.frames()
        assert ffmpeg_children()
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        write(source, tmp_path / "out.mkv", failing())
    assert not ffmpeg_children()


def test_the_death_of_ffmpeg_is_an_output_error(whole, tmp_path, capfd):
    source = read(whole / "plain.mkv")

    def interrupted():
        yield from source.frames()
        (child,) = ffmpeg_children()
        child.kill()

    with pytest.raises(OutputError, match="ffmpeg could not write"):
        write(source, tmp_path / "out.mkv", interrupted())
    assert capfd.readouterr() == ("", "")


def test_ffmpeg_ends_when_its_parent_is_killed(whole, tmp_path):
    script = """
import sys, pathlib, video_support as support
source = support.read(pathlib.Path(sys.argv[1]))
def stalled():
    yield from source.frames()
    print(flush=True)
    sys.stdin.read()
support.write(source, pathlib.Path(sys.argv[2]), stalled())
"""
    command = [sys.executable, "-c", script, whole / "plain.mkv", tmp_path / "out.mkv"]
    tests = Path(__file__).parents[1]
    with subprocess.Popen(command, cwd=tests, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        [child] = psutil.Process(parent.pid).children()
        parent.kill()
    _, alive = psutil.wait_procs([child], timeout=10)
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)


def test_frames_do_not_pile_up_in_memory(tmp_path):
    source = read(make_video(tmp_path / "in.mkv", "-c:v", "ffv1", size="160x120", frames=100))
    tracemalloc.start()
    write(source, tmp_path / "out.mkv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 160 * 120 * 3


@pytest.mark.parametrize(("name", "codec"), [("a.nut", "ffv1"), ("a.wmv", "wmv2"), ("a.mxf", "mpeg2video")])
def test_a_clip_that_is_corrupt_in_the_middle_is_not_shorter_in_silence(tmp_path, name, codec):
    make_video(path := tmp_path / name, "-c:v", codec, "-g", 12, size="96x64", frames=60)
    whole = open_video(path, Limits())
    assert (len(list(whole.frames())), whole.warnings) == (60, ())
    content = bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 8000] = bytes(8000)
    path.write_bytes(content)
    source = open_video(path, Limits())
    assert len(list(source.frames())) < 60
    assert source.warnings
