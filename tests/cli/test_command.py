"""`trnnm inpaint` and `trnnm mask` on one input, as a user runs them."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from jobs_support import QUICK_FLAGS, load, rse, running, save, strict_json, tree
from support import ROOT, photo, trnnm

from trnnm_cli.version import __version__

HEAVY = {"numpy", "scipy", "numba", "PIL", "av", "tifffile", "imagecodecs", "distributed", "matplotlib"}


@pytest.fixture(autouse=True)
def picture(in_tmp_path):
    save(Path("a.png"))


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "trnnm_cli", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return set(re.findall(r"^import time:.*\| +(\w+)", log, re.MULTILINE))


@pytest.mark.parametrize("arguments", [["--help"], ["inpaint", ".", *QUICK_FLAGS]])
def test_help_and_the_parent_of_a_batch_import_nothing_heavy(arguments):
    imported = imported_by(*arguments)
    assert "typer" in imported
    assert not imported & HEAVY


def test_version():
    assert trnnm("--version").stdout.decode() == f"trnnm {__version__}\n"


def test_completion():
    words = {"_TRNNM_COMPLETE": "complete_bash", "COMP_WORDS": "trnnm inpaint --method tr", "COMP_CWORD": "3"}
    assert trnnm(env=os.environ | words).stdout.split() == [
        b"trnnm",
        b"tr-logdet",
        b"tr-als",
        b"trlrf",
        b"tr-wopt",
    ]


def test_the_papers_experiment():
    truth = photo(size=(64, 64))
    run = trnnm("inpaint", save(Path("b.png"), truth), "--mask", "stripes", "--d", "3", "--jobs", "2")
    report = strict_json(Path("b.restored.png.report.json").read_text())
    assert report["rse"] == pytest.approx(rse(load("b.restored.png"), truth))
    assert (report["method"], report["d"], report["converged"]) == ("trnnm", 3, True)
    for words in ("trnnm, d=3", "29.7% of 64×64", f"RSE {report['rse']:.4g}", "estimate"):
        assert words in run.stderr
    assert run.stdout == b""
    assert "\x1b" not in run.stderr
    manual = (ROOT / "docs" / "reference.md").read_text()
    assert [key for key in report if f"`{key}`" not in manual] == []


def test_every_option_reaches_the_run_and_a_failure_is_reported_with_the_same_keys():
    options = {"mask": "stripes", "missing_rate": 0.2, "stripes": "both", "stripe_width": 2, "seed": 3}
    options |= {"dilate": 1, "max_gap": 9, "method": "trnnm", "d": 1, "rho": 0.1, "tol": 0.5, "max_iter": 2}
    options |= {"init": "zero", "threads": 1, "codec": "h264", "crf": 20, "limit_scale": 2.0, "format": "mp4"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    flags += ["--shape=24x32x3", "--alpha=1,2,3", "--static", "--no-estimate", "--report", "-"]
    options |= {"shape": [24, 32, 3], "alpha": [1, 2, 3], "static": True, "estimate": False}
    run = trnnm("inpaint", "a.png", *flags)
    done, failed = (
        strict_json(run.stdout),
        strict_json(trnnm("inpaint", "absent.png", *flags, status=3).stdout),
    )
    assert {name: done["settings"][name] for name in options} == options
    assert done["lossy"]
    assert "lossy" in run.stderr
    assert list(failed) == list(done)
    assert (failed["status"], failed["output"], failed["rse"]) == ("failed", None, None)
    assert "absent.png" in failed["error"]
    assert tree(".") == ["a.png", "a.restored.mp4"]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["-"], 2, "-o"),
        (["empty.png"], 3, "empty.png"),
        (["cut.png", *QUICK_FLAGS], 3, "cut.png"),
        (["a.png", "-o", "nowhere/b.png"], 4, "nowhere/b.png"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(arguments, status, words):
    Path("empty.png").touch()
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:300])
    run = trnnm("inpaint", *arguments, status=status, input=b"")
    assert re.fullmatch(r"error: .+\n", run.stderr)
    assert words in run.stderr
    assert (run.stdout, tree(".")) == (b"", ["a.png", "cut.png", "empty.png"])


def test_quiet_leaves_only_warnings(command):
    assert command("inpaint", "a.png", "--quiet", *QUICK_FLAGS) == ("", "")
    said = command("inpaint", "a.png", "--quiet", "--mask", "rows:0-22", "--method", "smooth")
    assert re.fullmatch(r"warning: .*95\.8%.*--invert-mask\n", said.err)


def test_mask_and_damaged_file(command):
    command("mask", "a.png", "--mask", "stripes", "--missing-rate=0.5", "-o", "m.png", "--damaged", "d.png")
    missing = load("m.png") == 255
    assert missing.all(axis=1).sum() == 12
    assert np.array_equal(load("d.png"), load("a.png") * ~missing[..., None])


def on_a_terminal(*arguments, **environment):
    """What the command writes to a terminal, and its exit status."""
    screen, device = pty.openpty()
    environment = {
        **{name: os.environ[name] for name in ("PATH", "NUMBA_CACHE_DIR") if name in os.environ},
        "TERM": "xterm",
        "COLUMNS": "40",
        "LANG": "C.UTF-8",
    } | environment
    with running(*arguments, stdin=device, stdout=device, stderr=device, env=environment) as process:
        os.close(device)
        written = b""
        with os.fdopen(screen, "rb", 0) as file, suppress(OSError):  # Linux ends a terminal with an error.
            while chunk := file.read(4096):
                written += chunk
        return written.decode(), process.wait()


def test_a_terminal_gets_a_bar_and_no_colour_if_asked():
    text, status = on_a_terminal("inpaint", "a.png", *QUICK_FLAGS, NO_COLOR="1")
    assert status == 0
    assert "Restoring" in text
    assert not re.search(r"\x1b\[[0-9;]*3[0-8][0-9;]*m", text)


@pytest.mark.parametrize("arguments", [["a.png", "-o", "-"], ["-", "-o", "b.png"]])
def test_pictures_never_pass_through_a_terminal(arguments):
    text, status = on_a_terminal("inpaint", *arguments)
    assert (status, "standard" in text, "PNG" in text) == (2, True, False)
