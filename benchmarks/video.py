"""Video on all cores beside a plain transcode to FFV1, the memory of a long pipe, and the first run.

    python benchmarks/video.py PHOTO [--release PATH/TO/trnnm] [--only thin pipe logo first]

The clip is 300 frames of 720p H.264, panning across PHOTO (at least 1900×1100), with sensor noise. The logo's
rate and the first run are compared with `--release`. Needs Linux and idle cores. Exits with 1 if a target is
missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from shlex import quote
from typing import NamedTuple

from common import verdict
from imageio_ffmpeg import get_ffmpeg_exe

FFMPEG = f"{quote(get_ffmpeg_exe())} -nostdin -v error -y"
OURS = f"{quote(sys.executable)} -m trnnm_cli"
ROWS, LOGO = "--mask rows:300-301", "--mask box:1000,60,200,100"
PIPED = "inpaint -q - --format y4m -o - > /dev/null"
DAMAGED = Path(__file__).resolve().parents[1] / "sample_data" / "chelsea_damaged.png"


class Run(NamedTuple):
    seconds: float
    megabytes: float
    """The peak memory of its largest process."""


def run(command: str) -> Run:
    began = time.perf_counter()
    process = subprocess.Popen(command, shell=True, stderr=subprocess.PIPE)
    assert process.stderr
    log = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed: {log.decode()}")
    return Run(time.perf_counter() - began, usage.ru_maxrss / 1024)


def make_clips(photo: Path, frames: int) -> None:
    pan = "loop=-1:1,crop=1280:720:n*2:n,noise=alls=4:allf=t,format=yuv420p"
    for name, filters in (("clean", pan), ("dead", f"{pan},drawbox=0:300:1280:2:black:fill")):
        encode = f"-vf '{filters}' -frames:v {frames} -c:v libx264 -preset veryfast -crf 18"
        run(f"{FFMPEG} -i {quote(str(photo))} {encode} {name}.mp4")
    run(f"{FFMPEG} -i dead.mp4 dead.y4m -frames:v 3 -c copy short.mp4")
    run(f"{FFMPEG} -i clean.mp4 -frames:v {frames // 3} -c copy logo.mp4")


def thin_gaps() -> Iterator[bool]:
    run(f"{OURS} inpaint -q short.mp4")  # It compiles the kernels.
    plain = min(run(f"{FFMPEG} -i dead.mp4 -c:v ffv1 plain.mkv").seconds for _ in range(2))
    print(f"the transcode: {plain:.1f} s")
    for name, arguments, most in (
        ("named rows, fast", f"inpaint -q dead.mp4 {ROWS} --effort fast", 1.5),
        ("named rows", f"inpaint -q dead.mp4 {ROWS}", 2.2),
        ("dead rows, no options", "inpaint -q dead.mp4", 2.8),
        ("clean, no options", "inpaint -q clean.mp4", 1.6),
        ("Y4M to Y4M, named rows, fast", f"{PIPED} {ROWS} --effort fast < dead.y4m", 1),
    ):
        yield verdict(f"{name}, over the transcode", run(f"{OURS} {arguments}").seconds / plain, most=most)


def long_pipe() -> Iterator[bool]:
    source = f"{FFMPEG} -f lavfi -i testsrc2=s=96x64 -f yuv4mpegpipe -frames:v"
    repair = f"{OURS} {PIPED} --mask rows:30 --method smooth --no-estimate"
    short, long = (run(f"{source} {frames} - | {repair}").megabytes for frames in (1_000, 10_000))
    yield verdict("memory for 10,000 piped frames, over that for 1,000", long / short, most=1.05)


def logo(release: str | None) -> Iterator[bool]:
    commands = {"a logo": f"{OURS} inpaint", "a logo without texture": f"{OURS} inpaint --no-texture"}
    commands |= {"the release": f"{release} inpaint"} if release else {}
    runs = {}
    for name, command in commands.items():
        run(f"{command} -q short.mp4 {LOGO}")
        runs[name] = run(f"{command} -q logo.mp4 {LOGO}")
        print(f"  {name}: {runs[name].seconds:.1f} s, {runs[name].megabytes:.0f} MB", flush=True)
    theirs = runs.pop("the release", None)
    for name, ours in runs.items():
        yield verdict(f"{name}, megabytes", ours.megabytes, most=1000)
        if theirs:
            yield verdict(f"{name}, times the release's rate", theirs.seconds / ours.seconds, least=3)


def first_run(release: str | None) -> Iterator[bool]:
    waits = []
    for program in filter(None, (OURS, release)):
        cache = quote(tempfile.mkdtemp(dir="."))
        command = f"NUMBA_CACHE_DIR={cache} {program} inpaint -q {quote(str(DAMAGED))} -o first.png"
        waits.append(run(command).seconds - run(command).seconds)
    print(f"compiling: {waits[0]:.1f} s")
    if release:
        yield verdict("compiling, over the release's time", waits[0] / waits[1], most=0.5)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photo", type=lambda text: Path(text).absolute())
    parser.add_argument("--release", help="a shell command that runs another release from any folder")
    parser.add_argument("--frames", type=int, default=300, help="the length of the clip")
    parser.add_argument("--only", nargs="+", choices=("thin", "pipe", "logo", "first"), help="parts to run")
    arguments = parser.parse_args()
    release = arguments.release
    parts = {"thin": thin_gaps(), "pipe": long_pipe(), "logo": logo(release), "first": first_run(release)}
    chosen = arguments.only or parts
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        if {"thin", "logo"} & {*chosen}:
            make_clips(arguments.photo, arguments.frames)
        met = [result for name in chosen for result in parts[name]]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
