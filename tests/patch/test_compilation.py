"""Compiling afresh: bounds checks, the notice, and a cache where the package is read-only."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, SAMPLES, trnnm

import trnnm_cli


def test_kernels_stay_in_bounds():
    # Kernels with bounds checks are cached apart from the others. The test of scales repeats one geometry.
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    tests = ["tests/patch/test_kernels.py", "tests/patch/test_smooth.py", "tests/restore/test_any_input.py"]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "not scale", *tests]
    run = subprocess.run(command, cwd=ROOT, env=checked, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout

    beyond = (
        "import numba, numpy; from trnnm_cli.solvers.patch.block import gather, total;"
        "numba.njit(lambda x: total(gather(x, 1, 8)))(numpy.zeros(64, 'f4'))"
    )
    run = subprocess.run([sys.executable, "-c", beyond], env=checked, capture_output=True, text=True)
    assert "IndexError" in run.stderr


def test_only_the_first_run_compiles_though_package_and_home_are_unwritable(tmp_path):
    # A file in place of each cache folder stops root too, which permissions would not.
    package = tmp_path / "site" / "trnnm_cli"
    shutil.copytree(Path(trnnm_cli.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for marker in package.rglob("__init__.py"):
        (marker.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))}
    environment |= {"HOME": str(tmp_path / "home"), "XDG_RUNTIME_DIR": str(tmp_path / "runtime")}
    arguments = [
        SAMPLES / "astronaut.png",
        "--mask",
        "rows:9",
        "--method",
        "smooth",
        "-o",
        tmp_path / "out.png",
    ]
    first, second = (trnnm("inpaint", *arguments, env=environment, cwd=package.parent) for _ in range(2))
    assert "Compiling" in first.stderr
    assert "Compiling" not in second.stderr
    assert list(tmp_path.glob("runtime/trnnm/*/*.nbc"))


@pytest.fixture
def copied_package(tmp_path):
    """Runs a kernel of a copy of the package, in which a constant of another module is compiled."""
    package = tmp_path / "trnnm_cli"
    shutil.copytree(Path(trnnm_cli.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "constant.py").write_text("VALUE = 1\n")
    (package / "user.py").write_text(
        "from trnnm_cli.constant import VALUE\nfrom trnnm_cli.solvers.compiled import kernel\n"
        "@kernel\ndef value():\n    return VALUE\n"
    )
    program = "from trnnm_cli.user import value; print(value(), sum(value.stats.cache_hits.values()))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(**options):
        command = [sys.executable, "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True, **options).split()

    return run


def test_a_kernel_is_compiled_anew_when_a_module_that_it_imports_changes(copied_package, tmp_path):
    assert [copied_package(), copied_package()] == [["1", "0"], ["1", "1"]]
    (tmp_path / "trnnm_cli" / "constant.py").write_text("VALUE = 2\n")
    assert copied_package() == ["2", "0"]


def test_a_full_or_damaged_cache_is_only_slower(copied_package, tmp_path):
    resource = pytest.importorskip("resource")
    assert copied_package(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))) == [
        "1",
        "0",
    ]
    assert copied_package() == ["1", "0"]
    (cached,) = tmp_path.glob("cache/*/*.nbc")
    cached.write_bytes(cached.read_bytes().replace(b"ELF", b"elf"))
    assert [copied_package(), copied_package()] == [["1", "0"], ["1", "1"]]
