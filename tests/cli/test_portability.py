"""The main jobs, with what only POSIX has taken away from this package, in its workers too."""

import os
import re
from pathlib import Path

import pytest
from jobs_support import QUICK_FLAGS, decoded, load, make_video, save, tree
from support import ROOT, trnnm

# The libraries keep these names, since on this system they have no other way.
WITHOUT_POSIX = """
import os, signal, sys, types

ABSENT = {
    os: "fork getuid geteuid killpg setsid O_NOFOLLOW sched_getaffinity uname mkfifo",
    signal: "SIGHUP SIGPIPE SIGKILL pthread_sigmask",
}

class Hiding(types.ModuleType):
    def __getattribute__(self, name):
        if name in ABSENT[self].split() and sys._getframe(1).f_globals["__name__"].startswith("trnnm_cli"):
            raise AttributeError(name)
        return super().__getattribute__(name)

os.__class__ = signal.__class__ = Hiding
sys.modules["fcntl"] = None
"""


@pytest.fixture
def elsewhere(tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    (site / "sitecustomize.py").write_text(WITHOUT_POSIX)
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(site), str(ROOT)])}


def test_a_batch_with_a_video_a_pipe_and_a_folder_of_frames(elsewhere):
    for name in ("in/a.png", "frames/1.png", "frames/2.png"):
        save(Path(name))
    make_video(Path("in/b.mkv"), "-c:v", "ffv1")
    trnnm("inpaint", "in", "-o", "out/", "--jobs", "2", "--no-report", *QUICK_FLAGS, env=elsewhere)
    assert tree("out") == ["a.png", "b.mkv"]
    assert len(decoded("out/b.mkv")) == len(decoded("in/b.mkv"))
    piped = trnnm("inpaint", "-", "-o", "-", *QUICK_FLAGS, input=Path("in/a.png").read_bytes(), env=elsewhere)
    assert piped.stdout == Path("out/a.png").read_bytes()
    trnnm("inpaint", "frames", "--sequence", *QUICK_FLAGS, env=elsewhere)
    assert load("frames.restored/2.png").shape == (24, 32, 3)


def test_the_package_needs_no_posix_module():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "trnnm_cli").rglob("*.py"))
    sources = re.sub(r"with suppress\(ImportError.*\s+import \w+", "", sources)
    assert not re.findall(r"(?:import|from) (?:fcntl|resource|pwd|grp|termios|pty)\b", sources)
