"""Runs the README's and the reference's examples as they stand, and follows the manual's links."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer
from PIL import Image
from support import ROOT, SAMPLES, photo

from trnnm_cli.cli.app import app

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S))


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(SAMPLES, tmp_path / "sample_data", ignore=shutil.ignore_patterns("*.restored.*"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.usefixtures("clone")
def test_the_readmes_examples():
    demo = re.search(r"\$\(VENV\)/bin/(trnnm .*)", (ROOT / "Makefile").read_text())[1]
    script = f"{demo}\n{blocks('README.md', 'sh')}"
    run = subprocess.run(["bash", "-eo", "pipefail", "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr

    truth, damaged = photo("chelsea").astype(float), photo("chelsea_damaged")
    for name in ("chelsea.restored.png", "sample_data/chelsea_damaged.restored.png"):
        assert np.linalg.norm(np.array(Image.open(name)) - truth) < 0.1 * np.linalg.norm(damaged - truth)
    report = json.loads(Path("sample_data/astronaut.restored.png.report.json").read_text())
    assert (report["method"], report["d"]) == ("trnnm", 4) and 0 < report["rse"] < 0.25
    assert Path("look.html").stat().st_size


@pytest.mark.usefixtures("clone")
def test_the_python_examples(capsys):
    exec(blocks("docs/reference.md", "python"), {})
    assert re.fullmatch(
        r"\(256, 256, 3\) patch 0\.0\d+\nFound .* 0\.1\d+\n\S*fixed.png 0\.0\d+\n", capsys.readouterr().out
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


def test_every_flag_that_the_manual_names_exists():
    group = typer.main.get_command(app)
    parameters = [one for command in (group, *group.commands.values()) for one in command.params]
    offered = {"--help"} | {flag for one in parameters for flag in (*one.opts, *one.secondary_opts)}
    for page in PAGES:
        assert set(re.findall(r"`(--[a-z-]+)", page.read_text())) <= offered, page.name
