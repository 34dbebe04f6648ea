"""What the command reads and says."""

import csv
import os
import re
from pathlib import Path

import numpy as np
import pytest
from jobs_support import QUICK_FLAGS, make_video, save, strict_json
from PIL import Image
from support import ROOT, photo

from trnnm_cli.cli.summary import show_summary
from trnnm_cli.cli.terminal import Terminal
from trnnm_cli.core.options import listed
from trnnm_cli.errors import UsageError
from trnnm_cli.jobs.destinations import Destination
from trnnm_cli.jobs.job import Job, Options


@pytest.fixture(autouse=True)
def picture(in_tmp_path):
    save(Path("a.png"))


@pytest.mark.parametrize("name", ["inpaint", "mask", "compare"])
def test_the_help_fits_a_narrow_terminal_and_its_options_are_in_the_manual(command, monkeypatch, name):
    pages = {}
    for width in (200, 70, 36):
        monkeypatch.setenv("COLUMNS", str(width))
        pages[width] = command(name, "--help").out
        options = pages[width].split("Most used")[1]
        assert max(map(len, options.splitlines())) <= width
    assert len({"".join(page.split()) for page in pages.values()}) == 1
    flags = set(re.findall(r"--[a-z-]+", pages[36]))
    assert "--stripe-width" in flags
    assert flags <= set(re.findall(r"--[a-z-]+", (ROOT / "docs" / "reference.md").read_text()))


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["inpaint", "a.png", "--d", "1.5"], 2, "'--d': give a whole number"),
        (["inpaint", "a.png", "--missing-rate", "a third"], 2, "0.3 or 30%"),
        (["inpaint", "a.png", "--init", "one"], 2, "'--init': 'one' is not one of"),
        (["inpaint", "a.png", "--metod", "smooth"], 2, "did you mean --method"),
        (["inpaint", "a.png", "--report", "."], 4, "it is a folder"),
        (["inpaint", "a.png", "--report", "reports/"], 4, "it is a folder"),
        (["inpaint", "a.png", "--method", "smooth", "--d", "2"], 2, "--method trnnm"),
        (["inpaint", "a.png", "--mask", "stripes", "--d", "30"], 2, "--d is 30"),
        (["inpaint", "a.png", "--shape", "4by4"], 2, "16x16"),
        (["inpaint", "a.png", "--jobs", "0"], 2, "--jobs"),
        (["inpaint", "a.png", "--mask", "rows:0-23", "--method", "smooth"], 3, "missing"),
        (["compare", "a.png", "--d", "3-1"], 2, "1-4"),
        (["compare", "a.png", "--d", "1-99999999999999999999"], 2, "1-4"),
        (["compare", "a.png", "--methods", "magic"], 2, "halrtc"),
        (["compare", "a.png", "--methods", "smooth", "--rho", "1"], 2, "--rho"),
        (["compare", "a.png", "--mask", "auto"], 2, "stripes or pixels"),
        (["compare", "a.png", "--missing-rate", "0.3,2"], 2, "--missing-rate is 2"),
        (["compare", "a.png", "--d", "1,40"], 2, "--d is 40"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(command, arguments, status, words):
    said = command(*arguments, status=status)
    assert re.fullmatch(r"error: .+\n", said.err)
    assert words in said.err
    assert (said.out, [path.name for path in Path().iterdir()]) == ("", ["a.png"])


@pytest.mark.parametrize("given", ["1,2,4", "1 2 4", "1, 2, 4,", "[1, 2, 4]", "(1,2,4)", ["1,2", "4"]])
def test_the_spellings_of_a_list(given):
    assert listed(given, int, "--d", "1,2") == (1, 2, 4)


@pytest.mark.parametrize("given", ["", ",", "1;2", [""]])
def test_what_is_not_a_list(given):
    with pytest.raises(UsageError, match="like 1,2"):
        listed(given, int, "--d", "1,2")


@pytest.mark.parametrize("text", ["24x32x3", "24 × 32 × 3", "24,32,3", "(24, 32, 3)"])
def test_the_spellings_of_a_shape(command, text):
    said = command(
        "inpaint", "a.png", "--mask", "rows:3", "--shape", text, "--max-iter", "1", "--report", "-"
    )
    assert strict_json(said.out)["tensor_shape"] == [24, 32, 3]


def test_a_repeated_flag_adds_to_a_study(command):
    lists = ["--method", "trnnm", "--methods", "smooth", "--d", "1-2", "--d", "4", "--missing-rate", "0.2"]
    command("compare", "a.png", *lists, "--rho", "0.1", "--max-iter", "1", "--repeats", "1", "--jobs", "1")
    rows = list(csv.DictReader(Path("a.study/results.csv").read_text().splitlines()))
    assert [row["method"] + row["d"] for row in rows] == ["trnnm1", "trnnm2", "trnnm4", "smooth"]
    assert "rho=0.1" in rows[0]["options"]


def test_a_share_of_the_rows_is_that_share_of_subsampled_video(command):
    clip = make_video(Path("a.mkv"), "-pix_fmt", "yuv420p", "-c:v", "ffv1")
    said = command("inpaint", clip, *QUICK_FLAGS, "--mask", "rows:3,8,17", "--report", "-")
    assert strict_json(said.out)["missing_rate"] == 3 / 24
    assert "12.5% of 32×24" in said.err
    assert "12.5%" in command("mask", clip, "--mask", "rows:3,8,17").err


def test_what_is_left_alone_is_a_share_like_what_is_missing(command):
    samples = photo(size=(24, 32)).astype(np.float32)
    samples[:, :8] = np.nan
    np.save("a.npy", samples)
    said = command("inpaint", "a.npy", *QUICK_FLAGS, "--mask", "columns:20", "--report", "-")
    report = strict_json(said.out)
    assert (report["unfilled"], report["samples"]) == (samples.size / 4, samples.size)
    assert "left alone 25%" in said.err


def test_the_summary_names_the_weights_of_a_blend(capfd):
    job = Job(Path("a.png"), Destination(Path("b.png"), "png"), Options.from_keywords(effort="best"))
    weights = {"smooth": 0.25, "gradients": 0.0, "patch": 0.75}
    show_summary(Terminal(), job.report(status="ok", frames=1, seconds=1, details={"weights": weights}), job)
    assert "75% patch, 25% smooth\n" in capfd.readouterr().err


@pytest.mark.parametrize("on_screen", [True, False])
def test_a_narrow_terminal_splits_no_word_or_figure_and_a_log_no_line(monkeypatch, capfd, on_screen):
    monkeypatch.setenv("COLUMNS", "24")
    monkeypatch.setattr(os, "isatty", lambda descriptor: on_screen)
    terminal = Terminal()
    message = "cannot read a/very/long/path/to/some-file.png; check the path"
    terminal.error(message)
    terminal.table(("Method", "Missing", "Mean RSE", "Spread"), [("silrtc-tt", "30%", "0.5172", "0.0125")])
    said = capfd.readouterr().err
    assert {*message.split(), "silrtc-tt", "0.5172", "0.0125"} <= set(re.split(r"[\s,:]", said))
    too_long = [line.strip() for line in said.splitlines() if len(line) > 24]
    assert too_long == [message.split()[2]] if on_screen else too_long[0] == f"error: {message}"


def test_a_width_of_zero_silences_nothing(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "0")
    assert "absent.png" in command("inpaint", "absent.png", status=3).err
    assert "compare" in command("--help").out


def test_a_second_mask_replaces_the_first_with_a_warning(command):
    said = command(
        "inpaint", "a.png", "-m", "rows:1-3", "-m", "columns:7", "--method", "smooth", "--report", "-"
    )
    assert strict_json(said.out)["filled"] == 24 * 3
    assert "warning: only the last --mask counts, columns:7; give the others to --add-mask" in said.err


def test_options_as_people_type_them(command):
    typed = ["--mask", "Stripes", "--stripes", "COLUMNS", "--missing-rate", "25%", "--method", "Smooth"]
    report = strict_json(command("inpaint", "a.png", *typed, "--format", "TIF", "--report", "-").out)
    assert (report["missing_rate"], report["method"], report["settings"]["stripes"]) == (
        0.25,
        "smooth",
        "columns",
    )


@pytest.mark.parametrize("name", ["Stripes", "specks", "strokes"])
def test_a_file_keeps_a_name_that_was_no_keyword(command, name):
    save(Path(name), np.eye(24, 32, dtype=bool), format="png")
    said = command("inpaint", "a.png", "--mask", name, "--method", "smooth", "--report", "-")
    assert strict_json(said.out)["filled"] == 24 * 3


def test_a_study_takes_an_arrays_axes_and_keeps_to_them(command):
    np.save("cube.npy", np.random.default_rng(0).random((3, 20, 24)))
    study = ["compare", "cube.npy", "--methods=smooth", "--repeats=1", "--missing-rate=0.2", "--jobs=1"]
    command(*study, "--axes", "CYX")
    assert "another folder" in command(*study, "--axes", "TYX", status=2).err
    with Image.open(next(Path("cube.study/pictures").glob("original*"))) as original:
        assert original.width / original.height == 24 / 20
