"""Video that goes through pipes frame by frame. The ffmpeg program makes the inputs and reads the outputs."""

import os
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
from jobs_support import QUICK, QUICK_FLAGS, running, tree, wait_for
from video_support import checksums, describe, ffmpeg, pattern, raw, tone

from trnnm_cli import inpaint_file

SOUND = ("-map", "0:a", "-c", "copy")
STREAMS = {
    "y4m": ("-pix_fmt", "yuv420p", "-an", "-f", "yuv4mpegpipe"),
    "nut": ("-c:v", "ffv1", "-c:a", "pcm_s16le", "-f", "nut"),
    "mkv": ("-c:v", "ffv1", "-c:a", "aac", "-f", "matroska"),
    "ts": ("-c:v", "libx264", "-pix_fmt", "yuv420p", "-c:a", "aac", "-f", "mpegts"),
    "image2pipe": ("-c:v", "png", "-an", "-f", "image2pipe"),
}


def stream(kind, frames, *options):
    return ffmpeg(*pattern(frames=frames), *tone(frames / 25), *options, *STREAMS[kind], "-")


def count(path):
    return len(raw(path, "gray")) // (64 * 48)


@pytest.fixture
def piped(command, monkeypatch):
    """Runs the command in this process on a named pipe, which a thread feeds."""

    def call(content, *arguments, **expected):
        Path("pipe").unlink(missing_ok=True)
        os.mkfifo("pipe")
        threading.Thread(target=Path("pipe").write_bytes, args=[content], daemon=True).start()
        return command("inpaint", "pipe", *QUICK_FLAGS, *arguments, **expected)

    return call


@pytest.mark.parametrize("kind", ["y4m", "mkv", "ts"])
def test_frames_leave_while_the_input_is_open_and_equal_those_of_a_file(kind):
    content = stream(kind, 150)
    Path("whole").write_bytes(content)
    format = "mkv" if kind == "ts" else kind
    arguments = ["inpaint", "-", "-o", "-", "--format", format, *QUICK_FLAGS]
    with Path("out").open("wb") as out, running(*arguments, stdin=subprocess.PIPE, stdout=out) as process:
        process.stdin.write(content)
        process.stdin.flush()
        wait_for(lambda: process.poll() or (Path("out").stat().st_size > 20_000 and count("out") >= 150 - 64))
        assert sum(path.stat().st_size for path in Path().glob("trnnm-*/*") if path.is_file()) < len(content)
        log = process.communicate()[1]
    assert process.returncode == 0, log
    stored = inpaint_file("whole", format=format, **QUICK).output
    assert checksums("out") == checksums(stored)
    if "-an" not in STREAMS[kind]:
        sent, kept = checksums("out", *SOUND), checksums(stored, *SOUND)
        assert [packet[2] for packet in sent] == [packet[2] for packet in kept]
        assert all(abs(one[0] - other[0]) < 0.002 for one, other in zip(sent, kept, strict=True))


@pytest.mark.parametrize("kind", STREAMS)
def test_a_stream_that_breaks_off_sends_what_came_and_says_so(kind, piped):
    content = stream(kind, 60)
    cut = content[: len(content) * 3 // 4 // 188 * 188 + 99]
    os.mkfifo("sent")
    reader = threading.Thread(target=lambda: Path("out").write_bytes(Path("sent").read_bytes()), daemon=True)
    reader.start()
    (line,) = piped(cut, "-q", "-o", "sent", status=3).err.splitlines()
    reader.join()
    assert 30 < count("out") < 60
    assert f"broke off or is damaged after {count('out')} frames" in line
    piped(cut, "-o", "a.mkv", status=0 if kind == "ts" else 3)  # A recording may stop anywhere.
    assert ("a.mkv" in tree(".")) == (kind == "ts")


@pytest.mark.parametrize("format", ["y4m", "mkv"])
def test_a_closed_reader_ends_the_run_though_the_source_stays_open(format):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = ["inpaint", "-", "-o", "-", "--format", format, *QUICK_FLAGS]
    with running(*arguments, stdin=subprocess.PIPE, stdout=writer, bufsize=0) as process:
        os.close(writer)
        header, frame = stream("y4m", 1).split(b"\n", 1)
        process.stdin.write(header + b"\n" + frame * 30)
        if format == "mkv":  # The muxer's end shows when it is next given a frame.
            with pytest.raises(BrokenPipeError):
                wait_for(lambda: not process.stdin.write(frame))
        assert (process.wait(60), process.stderr.read()) == (141, b"")


@pytest.mark.parametrize(
    "header",
    [
        "F30000:1001 It A10:11 C420mpeg2 XCOLORRANGE=LIMITED",
        "F25:1 Ib A0:0 C420paldv",
        "F24:1 Ip A1:1 C420jpeg XCOLORRANGE=FULL",
        "F50:1 Ip A64:45 C422p10",
        "F5:1 Ip A1:1 Cmono16",
        "F5:1 Ip A1:1 C444alpha",
    ],
)
def test_y4m_comes_back_as_it_was(header, piped):
    size = 4 if "422" in header or "444" in header else 2 if "mono" in header else 1.5
    samples = np.random.default_rng(0).integers(1, 4, (3, int(32 * 24 * size)), np.uint8)
    content = f"YUV4MPEG2 W32 H24 {header}\n".encode() + b"".join(b"FRAME\n" + bytes(one) for one in samples)
    piped(content, "--protect", "rows:0-23", "-o", "out.y4m")
    assert Path("out.y4m").read_bytes() == content


@pytest.mark.parametrize(
    ("codec", "pixels", "result"),
    [("png", "gray16be", "png"), ("png", "rgba", "png"), ("ppm", "rgb24", "ppm"), ("bmp", "bgr24", "bmp")],
)
def test_a_stream_of_pictures_keeps_its_format_and_samples(codec, pixels, result, piped):
    content = ffmpeg(*pattern(), "-c:v", codec, "-pix_fmt", pixels, "-f", "image2pipe", "-")
    Path("whole").write_bytes(content)
    piped(content, "--protect", "rows:0-47", "--format", "image2pipe", "-o", "out")
    assert f"Video: {result}" in describe("out")
    assert raw("out", pixels) == raw("whole", pixels)


def test_tiffs_end_to_end_are_not_cut_to_the_first_without_a_word(piped):
    for frames in 1, 3:
        content = ffmpeg(
            *pattern(frames=frames), "-c:v", "tiff", "-pix_fmt", "rgb24", "-f", "image2pipe", "-"
        )
        assert ("several TIFF" in piped(content, "-o", "out.tif").err) == (frames > 1)


def test_half_a_jpeg_is_not_taken_for_a_frame(piped):
    content = ffmpeg(*pattern(frames=3), "-f", "mjpeg", "-")
    assert "after 2 frames" in piped(content[:-200], "-o", "out.mkv", status=3).err


def test_subtitles_attachments_and_tags_pass_through(piped):
    Path("a.srt").write_text("1\n00:00:00,100 --> 00:00:00,900\nHello\n")
    extras = ["-i", "a.srt", "-attach", "a.srt", "-metadata:s:t", "mimetype=text/plain"]
    piped(stream("mkv", 50, *extras, "-metadata", "title=Tape"), "-o", "out.mkv")
    assert b"00:00:00,100 --> 00:00:00,900\nHello" in ffmpeg("-copyts", "-i", "out.mkv", "-f", "srt", "-")
    assert all(word in describe("out.mkv") for word in ("Tape", "Attachment", "Audio: aac"))


def test_a_piped_recording_is_joined_where_its_clock_jumps(piped):
    assert "clock jumps at 4.00 s" in piped(stream("ts", 100) * 2, "-o", "out.mkv").err
    picture, sound = checksums("out.mkv"), checksums("out.mkv", *SOUND)
    assert len(picture) == 200
    assert abs(picture[-1][0] - sound[-1][0]) < 0.1
