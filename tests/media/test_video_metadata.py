"""Timing, other tracks and tags cross to the output, or a note says that they did not."""

import re
from fractions import Fraction

import pytest
from support import SAMPLES
from video_support import checksums, describe, ffmpeg, make_video, pattern, read, tone, write

UNEVEN = [
    "-vf",
    "settb=1/90000,setpts=27000+N*N*1800+N*3600",
    "-fps_mode",
    "passthrough",
    "-enc_time_base",
    "1/90000",
]
CHAPTERS = ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=100\ntitle=Début\n"
MASTERING = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"


def packets(path, track):
    return checksums(path, "-map", f"0:{track}", "-c", "copy")


def starts(path):
    return [start for start, _, _ in checksums(path)]


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """The same film as MKV and MP4: two audio tracks, subtitles, a chapter, a cover and tags."""
    folder = tmp_path_factory.mktemp("film")
    (folder / "words.srt").write_text("1\n00:00:00,040 --> 00:00:00,160\nHello there\n")
    (folder / "chapters.txt").write_text(CHAPTERS, encoding="utf-8")
    (folder / "font.ttf").write_bytes(b"not really a font")
    cover = make_video(folder / "cover.png", size="16x16", frames=1)
    inputs = [*pattern(), *tone(), *tone(1, 880), "-i", folder / "words.srt", "-i", folder / "chapters.txt"]
    options = [
        *("-map", 0, "-map", 1, "-map", 2, "-map", 3, "-map_chapters", 4, "-pix_fmt:0", "yuv420p"),
        *(
            "-c:a:0",
            "aac",
            "-c:a:1",
            "ac3",
            "-metadata:s:a:1",
            "language=fra",
            "-metadata:s:a:0",
            "title=Boom",
        ),
        *("-disposition:a:0", 0, "-disposition:a:1", "default"),
        *("-metadata", "title=A film", "-metadata", "creation_time=2020-01-02T03:04:05Z"),
    ]
    ffmpeg(
        *(*inputs, *options, "-metadata", "camera=Mine"),
        *("-attach", folder / "font.ttf", "-metadata:s:t:0", "mimetype=font/ttf"),
        *("-attach", cover, "-metadata:s:t:1", "mimetype=image/png", folder / "in.mkv"),
    )
    ffmpeg(
        *(*inputs, "-i", cover, *options, "-map", 5, "-c:v:1", "copy", "-disposition:v:1", "attached_pic"),
        *("-c:s", "mov_text", "-timecode", "01:00:00:00", folder / "in.mp4"),
    )
    return folder


@pytest.mark.parametrize(
    ("before", "after"), [("mkv", "mkv"), ("mp4", "mkv"), ("mp4", "mp4"), ("mkv", "mp4")]
)
def test_other_tracks_and_tags_are_kept(film, tmp_path, before, after):
    source, path = film / f"in.{before}", tmp_path / f"out.{after}"
    notes = " ".join(write(read(source), path).notes)

    assert starts(path) == starts(source)
    for track in ("a:0", "a:1"):
        for old, new in zip(packets(source, track), packets(path, track), strict=True):
            assert new[2] == old[2]
            assert abs(new[0] - old[0]) <= Fraction(1, 1000)
    assert b"00:00:00,040 --> 00:00:00,160\nHello there" in ffmpeg("-copyts", "-i", path, "-f", "srt", "-")
    description = describe(path)
    assert re.search(r"\(fra\): Audio: ac3.*\(default\)", description)
    for kept in ("A film", "Boom", "Début", "2020-01-02T03:04:05", "(attached pic)"):
        assert kept in description
    assert ("01:00:00:00" in description) == (before == "mp4")
    assert ("Mine" in description or "camera" in notes) == (before == "mkv")
    assert ("font.ttf" in description) == (before == after == "mkv")
    assert ("attachment" in notes) == ((before, after) == ("mkv", "mp4"))
    assert ("subtitle" in notes) == (before != after)
    assert bool(notes) == (before != after)


def test_what_a_container_cannot_hold_is_named(film, tmp_path):
    notes = " ".join(write(read(film / "in.mkv"), tmp_path / "out.avi").notes)
    for lost in (
        "(audio, aac) is converted",
        "(subtitle, ass) is left out",
        "attachment",
        "chapters",
        "camera",
    ):
        assert lost in notes
    assert describe(tmp_path / "out.avi").count("Audio:") == 2

    notes = " ".join(write(read(film / "in.mkv"), tmp_path / "out.webm").notes)
    assert "(audio, ac3) is converted to opus" in notes
    assert describe(tmp_path / "out.webm").count("Audio: opus") == 2


@pytest.mark.parametrize("extension", ["mkv", "mp4", "mov", "webm"])
def test_uneven_timing_and_delay_against_audio_are_kept(tmp_path, extension):
    source, path = tmp_path / "in.mp4", tmp_path / f"out.{extension}"
    long_end = ["-bsf:v", r"setts=duration=if(eq(N\,4)\,45000\,DURATION)"]
    ffmpeg(*pattern(), *tone(), *UNEVEN, "-bf", 0, *long_end, source)
    expected = [Fraction(milliseconds, 1000) for milliseconds in (300, 360, 460, 600, 780)]
    assert starts(source) == expected
    assert read(source).durations() == pytest.approx((60, 100, 140, 180, 500))

    write(read(source), path)

    assert starts(path) == expected
    assert packets(path, "v")[-1][1] == Fraction(1, 2)
    assert abs(checksums(path, "-map", "0:a")[0][0]) < 0.01


def test_avi_says_when_timing_does_not_fit(tmp_path):
    ffmpeg(*pattern(), *tone(1), *UNEVEN, tmp_path / "in.mp4")
    notes = write(read(tmp_path / "in.mp4"), tmp_path / "out.avi").notes
    assert any("s before the first frame" in note for note in notes)
    assert [start * 1000 for start in starts(tmp_path / "out.avi")] == [0, 60, 160, 300, 480]

    ragged = ["-vf", "settb=1/1000,setpts=N*N*7+N*30", "-fps_mode", "passthrough", "-enc_time_base", "1/1000"]
    notes = write(
        read(make_video(tmp_path / "ragged.mp4", *ragged, frames=12)), tmp_path / "ragged.avi"
    ).notes
    assert any("Frames moved" in note for note in notes)
    assert len(checksums(tmp_path / "ragged.avi")) == 12


@pytest.mark.parametrize(("before", "after"), [("mp4", "mp4"), ("mp4", "avi"), ("avi", "mp4"), ("ts", "mp4")])
def test_ntsc_rate_stays_exact_with_b_frames(tmp_path, before, after):
    source = make_video(tmp_path / f"in.{before}", "-c:v", "libx264", rate="30000/1001", frames=9)
    write(read(source), tmp_path / f"out.{after}")
    assert starts(tmp_path / f"out.{after}") == [Fraction(1001 * index, 30000) for index in range(9)]


@pytest.mark.parametrize("extension", ["mkv", "mp4", "mov"])
def test_aspect_colour_and_field_order_are_kept(tmp_path, extension):
    tags = "setparams=tff:pc:bt709:bt709:bt709:topleft,setsar=16/11"
    source = make_video(tmp_path / "in.mkv", "-vf", f"format=yuv420p,{tags}", "-flags", "+ildct")
    path = tmp_path / f"out.{extension}"
    assert write(read(source), path).notes == ()
    assert re.search(r"420p\(pc, bt709, top [^,]*, topleft\), 64x48.*SAR 16:11", describe(path))


@pytest.mark.parametrize("extension", ["mkv", "mp4"])
def test_hdr_is_kept(tmp_path, extension):
    source, path = tmp_path / "in.mp4", tmp_path / f"out.{extension}"
    make_video(
        *(source, "-vf", "format=yuv420p10le,setparams=prog:tv:bt2020:smpte2084:bt2020nc", "-c:v", "libx265"),
        *("-x265-params", f"master-display={MASTERING}:max-cll=1000,400"),
        frames=2,
    )
    assert write(read(source), path).notes == ()
    description = describe(path)
    assert "yuv420p10le(tv, bt2020nc/bt2020/smpte2084" in description
    assert "r(0.6800,0.3200) g(0.2650,0.6900)" in description
    assert "min_luminance=0.005000, max_luminance=1000.000000" in description
    assert "MaxCLL=1000, MaxFALL=400" in description


def test_mp4_has_its_index_first_so_that_it_can_be_piped(tmp_path):
    write(read(SAMPLES / "city.mp4"), tmp_path / "out.mp4", crf=30)
    data = (tmp_path / "out.mp4").read_bytes()
    assert data.index(b"moov") < data.index(b"mdat")
    assert ffmpeg("-i", "-", "-f", "framemd5", "-", input=data).count(b"\n0,") == len(
        checksums(SAMPLES / "city.mp4")
    )


def test_mp4_keeps_tags_of_any_name(tmp_path):
    source = make_video(
        tmp_path / "in.mov", "-metadata", "com.maker.model=Mine", "-movflags", "use_metadata_tags"
    )
    assert write(read(source), tmp_path / "out.mp4").notes[1:] == ()
    assert "com.maker.model : Mine" in describe(tmp_path / "out.mp4")


@pytest.mark.parametrize(("first", "word"), [("tff", "top"), ("bff", "bottom")])
def test_field_order_that_only_the_frames_carry_is_kept(tmp_path, first, word):
    source = make_video(tmp_path / "in.mp4", "-vf", f"setfield={first}", "-flags", "+ildct")
    write(read(source), tmp_path / "out.mkv")
    assert f"{word} first" in describe(tmp_path / "out.mkv")


def test_late_audio_stays_in_sync_in_avi(tmp_path):
    ffmpeg(*pattern(frames=10), "-itsoffset", 0.2, *tone(), "-c:a", "pcm_s16le", tmp_path / "in.mkv")
    write(read(tmp_path / "in.mkv"), tmp_path / "out.avi")
    sound = ffmpeg("-i", tmp_path / "out.avi", "-f", "s16le", "-")
    silence = len(sound) - len(sound.lstrip(b"\0"))
    assert silence / 2 / 44100 == pytest.approx(0.2, abs=0.002)


def test_a_broadcast_keeps_its_audio_and_starts_at_zero(tmp_path):
    source, path = tmp_path / "in.ts", tmp_path / "out.mkv"
    ffmpeg(*pattern(), *tone(), "-c:a", "aac", "-output_ts_offset", 5000, source)
    assert write(read(source), path).notes == ()
    delay = starts(source)[0] - packets(source, "a")[0][0]
    assert packets(path, "a")[0][0] == 0
    assert abs(starts(path)[0] - delay) < 0.001


def test_frames_that_an_edit_list_hides_stay_hidden(tmp_path):
    whole, source = make_video(tmp_path / "whole.mp4", frames=10), tmp_path / "in.mp4"
    ffmpeg("-ss", 0.16, "-i", whole, "-c", "copy", source)
    write(read(source), tmp_path / "out.mkv")
    assert read(source).frame_count == 6
    assert checksums(tmp_path / "out.mkv") == checksums(source)


def test_a_second_video_track_is_copied_and_named(tmp_path):
    source = tmp_path / "in.mkv"
    ffmpeg(*tone(), *pattern(), *pattern("32x32"), "-map", 0, "-map", 1, "-map", 2, source)
    [note] = write(read(source), tmp_path / "out.mkv").notes
    assert "Track 2 (video, h264) is copied without repair" in note
    assert packets(tmp_path / "out.mkv", 2) == packets(source, 2)
