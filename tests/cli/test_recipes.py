"""Runs the guides' shell recipes, which have `###` headings, as they stand."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
from jobs_support import FFMPEG, decoded, json_lines, load, make_video, save, tree
from support import COMMAND, ROOT, photo

GUIDES = "".join(page.read_text() for page in (ROOT / "docs" / "guides").glob("*.md"))
RECIPES = dict(re.findall(r"^### ([^\n]+)\n(?:(?!^#).)*?^```sh\n(.*?)^```", GUIDES, re.M | re.S))


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bin").mkdir()
    # The method is beside the point here, so the quickest stands in for the default.
    for name, command in (
        ("trnnm", f'{shlex.join(COMMAND)} "$@" --method smooth'),
        ("ffmpeg", f'{shlex.quote(FFMPEG[0])} "$@"'),
    ):
        Path("bin", name).write_text(f"#!/bin/sh\nexec {command}\n")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")

    def run(title):
        done = subprocess.run(["bash", "-c", RECIPES[title]], capture_output=True, stdin=subprocess.DEVNULL)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode()

    return run


def scan(path):
    samples = photo(size=(64, 64))
    samples[20] = 0
    return save(Path(path), samples)


def test_a_picture(run):
    scan("scan.png")
    run("A picture through a pipe")
    assert np.abs(load("fixed.png")[20] - photo(size=(64, 64))[20].astype(int)).mean() < 15


def test_ffmpeg(run):
    make_video(Path("tape.mp4"), "-vf", "drawbox=y=10:h=2:c=black:t=fill", "-pix_fmt", "yuv420p")
    run("Video between two ffmpeg commands")
    before, after = (
        np.frombuffer(decoded(name, "-pix_fmt", "gray", "-f", "rawvideo"), np.uint8).reshape(4, 24, 32)
        for name in ("tape.mp4", "fixed.mp4")
    )
    assert before[:, 10:12].mean() < 20 < 80 < after[:, 10:12].mean()


def test_find_and_xargs(run):
    scan("scans/one scan.tif"), scan("scans/old/-b.tif"), scan("scans/c.restored.tif")
    run("find and xargs")
    assert [name for name in tree("scans") if name.endswith(".restored.tif")] == [
        "c.restored.tif",
        "old/-b.restored.tif",
        "one scan.restored.tif",
    ]


def test_dates(run):
    Path("dates").mkdir()
    truth = photo(size=(64, 64))[..., 0].astype(np.int16)
    for month, gain in ((1, 1), (2, 3)):
        samples = gain * truth
        samples[20 * month] = -999
        tifffile.imwrite(f"dates/{month}.tif", samples, extratags=[(42113, "s", 0, "-999", True)])
    run("A folder with one raster for each date")
    assert np.abs(tifffile.imread("filled/1.tif")[20] - truth[20]).mean() < 25
    assert tifffile.imread("filled/2.tif").min() >= 0


@pytest.mark.skipif(not shutil.which("jq"), reason="needs jq")
def test_jq(run):
    scan("scans/a.png")
    Path("scans/bad.png").touch()
    assert run("Reports through jq").startswith("scans/bad.png\t")
    assert len(json_lines(Path("run.jsonl").read_text())) == 2


def test_no_recipe_goes_untested():
    tested = re.findall(r'run\("([^"]+)"\)', Path(__file__).read_text())
    assert sorted(RECIPES) == sorted(tested)
