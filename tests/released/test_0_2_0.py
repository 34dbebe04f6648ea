"""What was written against release 0.2.0 still runs, and what it stored still opens."""

import csv
import io
import json
import re
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from jobs_support import load
from numpy.testing import assert_array_equal
from PIL import Image
from support import trnnm

import trnnm_cli

# The flags of 0.1.0 are checked with that release.
NEW_FLAGS = {
    "inpaint": """
        --add-mask --axes --classes --no-classes --destripe --destripe-lines --frames --protect
        --sensitivity --tolerance --variable -h -j -m -o -q -r
    """,
    "mask": "--add-mask --axes --frames --preview --protect --sensitivity --tolerance --variable -h -m -o -q",
    "compare": "--alpha --as-published --axes --variable -h -j -m -o -q",
}


@pytest.fixture(autouse=True)
def among_the_stored_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "0.2.0" / "stored", tmp_path / "stored"))


@pytest.mark.parametrize("command", NEW_FLAGS)
def test_no_flag_is_gone(command):
    offered = re.findall(r"(?<![\w-])--?[a-z-]+", trnnm(command, "--help").stdout.decode())
    assert set(NEW_FLAGS[command].split()) <= set(offered)


@pytest.mark.parametrize(
    "output", ["found.png", "even.png", "logdet.png", "sky.restored.fits", "cube.restored.nc"]
)
def test_a_stored_report_repeats_its_run(output):
    stored = json.loads(Path(f"{output}.report.json").read_text())
    result = trnnm_cli.inpaint_file(stored["input"], f"again.{output}", **stored["settings"])
    assert isinstance(result, trnnm_cli.FileResult)
    report = result.report
    assert stored.keys() <= report.keys() and stored["settings"].keys() <= report["settings"].keys()
    for key in ("schema", "method", "filled", "format"):
        assert report[key] == stored[key]
    assert bool(report["corrected"]) == bool(stored["corrected"])
    for old, new in zip(stored["damage"] or [], report["damage"] or [], strict=True):
        assert old.keys() <= new.keys() and old["kind"] == new["kind"]


def test_a_stored_mask_marks_the_same_samples():
    run = trnnm("inpaint", "lines.png", "-m", "lines.mask.png", "--report", "-")
    assert json.loads(run.stdout)["filled"] == 3 * np.count_nonzero(load("lines.mask.png")) == 570


def test_a_picture_goes_through_pipes_and_gets_a_page():
    run = trnnm("inpaint", "-", "-o", "-", "--preview", "look.html", input=Path("lines.png").read_bytes())
    restored = Image.open(io.BytesIO(run.stdout))
    assert restored.format == "PNG" and Path("look.html").read_text().startswith("<!doctype html>")
    assert_array_equal((np.asarray(restored) != load("lines.png")).any(axis=2), load("lines.mask.png") > 0)


def test_a_stored_as_published_study_is_resumed():
    def rows():
        return list(csv.DictReader(Path("study/results.csv").read_text().splitlines()))

    stored = rows()
    study = ["compare", "face.png", "--as-published", "--missing-rate", "0.3", "-o", "study/"]
    assert "2 of 2" in trnnm(*study, "--methods", "smooth,trlrf", "--repeats", "1").stderr
    assert "1 of 2" in trnnm(*study, "--methods", "smooth", "--repeats", "2").stderr
    *kept, added = rows()
    assert all(old.items() <= new.items() for old, new in zip(stored, kept, strict=True))
    assert (added["method"], added["options"], added["seed"]) == ("smooth", "as-published", "1")


def test_a_detection_serves_as_a_mask():
    picture = load("lines.png")
    detection = trnnm_cli.detect(picture, sensitivity="low")
    assert isinstance(detection, trnnm_cli.Detection) and detection.found and len(detection.damage) == 2
    assert_array_equal(np.atleast_3d(detection.mask).any(axis=2), load("lines.mask.png") > 0)
    assert_array_equal(trnnm_cli.inpaint(picture, detection).data, trnnm_cli.inpaint(picture, "auto").data)


def test_a_pillow_image_and_a_mask_in_words():
    with Image.open("lines.png") as image:
        changed = trnnm_cli.inpaint(image, "rows:20-21").data != np.asarray(image)
    assert np.flatnonzero(changed.any(axis=(1, 2))).tolist() == [20, 21]


def test_destripe():
    uneven = load("uneven.png")
    result = trnnm_cli.destripe(uneven, lines="columns")
    assert result.details["corrected"] == np.count_nonzero(result.data != uneven) > 0


@pytest.mark.parametrize("kind", ["dataset", "data array", "masked array", "dask"])
def test_each_kind_of_array_comes_back_filled(kind):
    cube = xr.load_dataset("cube.nc")
    values = cube.v.values.copy()
    if kind == "dataset":
        filled = trnnm_cli.inpaint(cube).data.v
    elif kind == "data array":
        filled = trnnm_cli.inpaint(cube.v).data
        assert filled.dims == cube.v.dims
    elif kind == "masked array":
        filled = trnnm_cli.inpaint(np.ma.masked_invalid(values), axes="TYX").data
        assert not filled.mask.any()
    else:
        lazy = da.from_array(values, (3, 32, 64))
        filled = trnnm_cli.inpaint(lazy, axes="TYX").data
        assert filled.chunks == lazy.chunks
    filled, known = np.asarray(filled), np.isfinite(values)
    assert not known.all() and np.isfinite(filled).all()
    assert_array_equal(filled[known], values[known])
