"""`trnnm compare`."""

import csv
import re
import signal
import subprocess
import sys
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import pytest
from jobs_support import load, running, save, tree, wait_for
from support import photo

from trnnm_cli import inpaint_file

SMALL = ["compare", "a.png", "-o", "study", "--jobs", "1", "--missing-rate", "0.2", "--repeats", "1"]


@pytest.fixture(autouse=True)
def picture(in_tmp_path):
    save(Path("a.png"), photo(size=(16, 16)))


@pytest.fixture
def without_plots(monkeypatch):
    """Drawing them takes longer than a small study."""
    monkeypatch.setattr("trnnm_cli.jobs.study.can_plot", lambda: False)


def rows():
    return list(csv.DictReader(Path("study/results.csv").read_text().splitlines()))


def test_each_row_is_what_inpaint_gives_on_the_same_mask(command):
    run = command(
        *SMALL,
        "--methods",
        "trnnm,tr-logdet,halrtc,smooth",
        "--missing-rate",
        "0.4",
        "--repeats",
        "2",
        "--seed",
        "5",
    )
    variants = [("trnnm", "1"), ("trnnm", "2"), ("tr-logdet", "2"), ("halrtc", ""), ("smooth", "")]
    assert [(row["method"], row["d"], row["missing_rate"], row["seed"]) for row in rows()] == [
        (*variant, rate, seed) for seed in "56" for rate in ("0.2", "0.4") for variant in variants
    ]
    for row in rows():
        options = {"method": row["method"], "d": int(row["d"]) if row["d"] else None, "estimate": False}
        mask = {"mask": "stripes", "missing_rate": float(row["missing_rate"]), "seed": int(row["seed"])}
        report = inpaint_file("a.png", **options, **mask).report
        assert [float(row["rse"]), float(row["psnr"])] == pytest.approx([report["rse"], report["psnr"]])
    errors = [
        float(row["rse"]) for row in rows() if (row["method"], row["missing_rate"]) == ("smooth", "0.4")
    ]
    assert re.search(rf"smooth +40% +{fmean(errors):.4f} +{stdev(errors):.4f}", run.err)
    for name in ("sheet.png", "rse_by_d.png", "rse_by_method.png"):
        assert load(f"study/{name}").std() > 10


def test_as_published_takes_the_authors_starts_and_weights(command, without_plots):
    study = [*SMALL, "--mask", "pixels", "--methods", "halrtc,tr-als", "--as-published"]
    said = command(*study).err
    halrtc, ring = rows()
    assert halrtc["options"] == ring["options"] == "as-published"
    assert re.search(rf"tr-als\D+20% +{float(ring['rse']):.4f} +- +{float(ring['model_rse']):.4f}", said)

    options = {"mask": "pixels", "missing_rate": 0.2, "init": "zero", "estimate": False}
    for row, weights in ((halrtc, {"alpha": (1, 1, 1e-3)}), (ring, {})):
        report = inpaint_file("a.png", method=row["method"], **options, **weights).report
        assert float(row["rse"]) == pytest.approx(report["rse"], rel=1e-3)
    assert float(halrtc["model_rse"]) == pytest.approx(float(halrtc["rse"]))
    assert "2 of 2" in command(*study).err


def test_the_whole_models_rse_counts_the_known_samples_too(command, without_plots):
    # No ring of rank 1 holds a chequerboard on a grey ground, so the model is the ground alone.
    board = 100 + 10 * (-1) ** np.indices((64, 64)).sum(0)
    save(Path("a.png"), board.astype(np.uint8))
    command(*SMALL, "--mask", "pixels", "--methods", "tr-als", "--rank", "1", "--shape", "64x64")
    (row,) = rows()
    assert float(row["model_rse"]) == pytest.approx(10 / np.hypot(100, 10), rel=0.02)
    assert float(row["rse"]) == pytest.approx(0.2**0.5 * float(row["model_rse"]), rel=0.05)


def test_an_interrupted_study_resumes_and_never_mixes_with_another(command, without_plots):
    endless = ["--methods", "smooth,trnnm", "--d", "1", "--tol", "0", "--max-iter"]
    with running(*SMALL, *endless, "1000000000") as process:
        wait_for(Path("study/results.csv").exists)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    (first,) = rows()
    assert not [name for name in tree("study") if ".trnnm" in name]

    assert "1 of 2" in command(*SMALL, *endless, "3").err
    assert [rows()[0], rows()[1]["iterations"]] == [first, "3"]

    before = rows()
    assert "other mask settings" in command(*SMALL, "--stripes", "columns", status=2).err
    save(Path("a.png"), photo("chelsea", (16, 16)))
    assert "another input" in command(*SMALL, status=2).err
    assert rows() == before


def test_without_matplotlib_there_is_a_note_and_a_sheet():
    program = "import sys; sys.modules['matplotlib'] = None; from trnnm_cli.__main__ import main; main()"
    words = [sys.executable, "-c", program, *SMALL, "--methods", "smooth"]
    assert ".[plot]" in subprocess.run(words, capture_output=True, text=True, check=True).stderr
    assert [path.name for path in Path("study").glob("*.png")] == ["sheet.png"]


def test_a_table_that_is_not_ours_is_left_alone(command):
    Path("study").mkdir()
    Path("study/results.csv").write_text("name,age\nAda,36")
    command(*SMALL, status=2)
    assert Path("study/results.csv").read_text() == "name,age\nAda,36"


def test_a_rate_that_removes_nothing_is_no_perfect_score(command, without_plots):
    tiny = ["compare", "a.png", "-o", "study", "--methods", "smooth", "--repeats", "1", "--jobs", "1"]
    assert "raise --missing-rate" in command(*tiny, "--missing-rate", "0.01", status=3).err
    command(*tiny, "--missing-rate", "0.01,0.5", status=1)
    assert [row["missing_rate"] for row in rows()] == ["0.5"]
