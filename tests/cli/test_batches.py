"""Many inputs in one call."""

import os
from pathlib import Path

import numpy as np
from jobs_support import QUICK_FLAGS, json_lines, load, save, strict_json, tree
from support import trnnm


def test_a_tree_with_paired_masks_is_mirrored_and_bad_files_fail_alone():
    for row, name in enumerate(("a", "sub/a", "sub/b"), 3):
        save(Path(f"in/{name}.png"))
        save(Path(f"masks/{name}.bmp"), np.indices((24, 32))[0] == row)
    save(Path("in/unpaired.png"))
    Path("in/b.png").write_text("not a picture")
    arguments = ["in", "-r", "--mask", "masks", "-o", "out", "--method", "smooth", "--preview", "look"]
    run = trnnm("inpaint", *arguments, "--jobs", "2", "--report", "all.jsonl", status=1)

    assert tree("out") == ["a.png", "sub/a.png", "sub/b.png"]
    assert tree("look") == ["a.preview.png", "sub/a.preview.png", "sub/b.preview.png"]
    for row, name in enumerate(tree("out"), 3):
        changed = (load(f"out/{name}") != load(f"in/{name}")).any(axis=(1, 2))
        assert np.flatnonzero(changed).tolist() == [row]
    reports = json_lines(Path("all.jsonl").read_text())
    errors = {report["input"]: report["error"] for report in reports if report["status"] == "failed"}
    assert (len(reports), sorted(errors)) == (5, ["in/b.png", "in/unpaired.png"])
    assert "no mask" in errors["in/unpaired.png"]
    table = [line.split()[:2] for line in run.stderr.splitlines()]
    assert ["restored", "3"] in table
    assert ["failed", "2"] in table


def test_a_second_run_takes_the_same_inputs(command):
    save(Path("a.png"))
    command("inpaint", ".", *QUICK_FLAGS)
    save(Path("b.jpg"))
    command("inpaint", ".", *QUICK_FLAGS, "--skip-existing", "--jobs", "1", "--report", "all.json")
    reports = strict_json(Path("all.json").read_text())
    assert [(report["input"], report["status"]) for report in reports] == [
        ("a.png", "skipped"),
        ("b.jpg", "ok"),
    ]


def test_names_are_only_names():
    names = [
        "two words",
        "写真",
        "a:b",
        "f%d",
        "[bold]x[",
        "-dash",
        "~",
        "*",
        "\x1b]0;x\x07\nline",
        ":smile:",
    ]
    names += [os.fsdecode(b"caf\xe9")] * (os.uname().sysname == "Linux")
    inputs = [str(save(Path(f"{name}.png"))) for name in names]
    run = trnnm("inpaint", *QUICK_FLAGS, "--jobs", "1", "--report", "-", "--", *inputs)
    assert [report["input"] for report in json_lines(run.stdout)] == inputs
    assert tree(".") == sorted([*inputs, *(f"{name}.restored.png" for name in names)])
    for shown in ("写真.png", "[bold]x[.png", r"\x1b]0;x\x07\nline.png", ":smile:.png"):
        assert shown in run.stderr
    assert "\x1b" not in run.stderr


def test_two_workers_that_compile_at_once_say_so_once(tmp_path):
    for name in "ab":
        save(Path(f"in/{name}.png"))
    first_run = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    run = trnnm("inpaint", "in", "--jobs", "2", *QUICK_FLAGS, env=first_run)
    assert run.stderr.count("Compiling") == 1
    assert np.array_equal(load("in/a.restored.png"), load("in/b.restored.png"))
