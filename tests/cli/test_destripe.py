import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from stripes_support import gain_in_db, noise, scene
from support import trnnm

import trnnm_cli

TRUTH = scene(96, 128).round().astype(np.uint8)
STRIPED = (TRUTH + 8 * noise(128)).round().clip(1, 255).astype(np.uint8)


@pytest.fixture(autouse=True)
def pictures(in_tmp_path):
    Image.fromarray(TRUTH).save("clean.png")
    Image.fromarray(STRIPED).save("striped.png")


def report(name="out.png"):
    return json.loads(Path(f"{name}.report.json").read_text())


def test_the_summary_report_and_preview_say_what_changed():
    options = ("--destripe", "--reference", "clean.png", "--preview", "look.png")
    run = trnnm("inpaint", "striped.png", "-o", "out.png", *options)
    result, said = np.array(Image.open("out.png"), float), report()
    assert gain_in_db(result, STRIPED.astype(float), TRUTH) > 5
    assert said["corrected"] == np.count_nonzero(result != STRIPED) and not said["warnings"]
    assert said["largest_correction"] == np.abs(result - STRIPED).max()
    assert said["psnr"] == pytest.approx(10 * np.log10(255**2 / np.mean((result - TRUTH) ** 2)))
    assert f"uneven columns: changed {said['corrected']:,} known samples" in " ".join(run.stderr.split())
    taken = np.array(Image.open("look.png"))[
        100, 272:528:2, 0
    ]  # a row of the second panel, at twice the size
    assert np.corrcoef(taken, (STRIPED - result).mean(axis=0))[0, 1] > 0.9


def test_even_lines_stay_and_the_warning_names_what_forces_it(command):
    assert "--destripe-lines" in command("inpaint", "clean.png", "-o", "out.png", "--destripe").err
    assert np.array_equal(Image.open("out.png"), TRUTH)
    assert report()["corrected"] == 0 and "--destripe-lines" in report()["warnings"][0]
    command(
        "inpaint",
        "clean.png",
        "-o",
        "forced.png",
        "--destripe-lines",
        "-20",
        "-m",
        "rows:3",
        "--sensitivity",
        "high",
    )
    assert report("forced.png")["uneven"] == "streaks at -20.0° from upright"


def test_a_bad_direction_is_refused(command):
    assert "an angle in degrees" in command("inpaint", "clean.png", "--destripe-lines", "nan", status=2).err


def test_a_class_map_stays_with_a_warning():
    labels = (TRUTH // 64 * 10).astype(np.uint8)
    labels[:, 50] = 90
    result = trnnm_cli.destripe(labels, np.zeros(labels.shape, bool))
    assert np.array_equal(result.data, labels) and "class map" in result.warnings[0]
    assert trnnm_cli.destripe(labels, np.zeros(labels.shape, bool), classes=False).details["corrected"]


def test_auto_suggests_the_option_for_stripes_only(command):
    assert "--destripe" in command("inpaint", "striped.png", "--effort", "fast").err
    assert "--destripe" not in command("inpaint", "clean.png").err


def test_gaps_are_filled_from_the_evened_lines(command):
    samples = STRIPED.astype(np.float32)
    samples[:, 50] = np.nan
    tifffile.imwrite("in.tif", samples)
    command("inpaint", "in.tif", "-o", "out.tif", "--destripe", "--method", "smooth")
    result = tifffile.imread("out.tif")
    assert report("out.tif")["filled"] == 96 and np.isfinite(result).all()
    assert gain_in_db(result, STRIPED.astype(float), TRUTH) > 5


def test_simulated_damage_scores_the_fill_and_not_the_correction(command):
    options = ("-o", "out.png", "--mask", "pixels", "--missing-rate", "0.1", "--method", "smooth")
    command("inpaint", "clean.png", *options)
    plain = report()["psnr"]
    command("inpaint", "striped.png", *options, "--destripe")
    assert report()["corrected"] and report()["psnr"] == pytest.approx(plain, abs=1.5)


def test_the_python_call_gives_what_the_command_does(command):
    command("inpaint", "striped.png", "-o", "out.png", "--destripe")
    result = trnnm_cli.destripe(STRIPED)
    assert np.array_equal(result.data, Image.open("out.png")) and not result.warnings
    assert result.details["corrected"] == report()["corrected"]
    with pytest.raises(trnnm_cli.UsageError, match="unknown `lines` 'slanted'"):
        trnnm_cli.destripe(STRIPED, lines="slanted")


def test_labels_cannot_be_destriped(command):
    assert "no brightness" in command("inpaint", "striped.png", "--destripe", "--classes", status=2).err
