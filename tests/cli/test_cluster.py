"""`--scheduler`, against a real scheduler and workers on the loopback address."""

import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client
from jobs_support import ENDLESS_FLAGS, QUICK, QUICK_FLAGS, json_lines, running, save, started, tree, wait_for
from support import photo, trnnm

from trnnm_cli import inpaint_file
from trnnm_cli.core import blocks
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.plan import Request, plan
from trnnm_cli.jobs.workers import Resources

LOOPBACK_ONLY = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address and two workers, whose current folder is not the test's."""
    home = tmp_path / "cluster"
    home.mkdir()
    with ExitStack() as stack:

        def start(program, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *LOOPBACK_ONLY, *arguments]
            options = {"cwd": home, "env": os.environ | {"TMPDIR": str(home)}, "stderr": subprocess.DEVNULL}
            return stack.enter_context(started([*command, "--scheduler-file", "scheduler.json"], **options))

        start("scheduler", "--port", "0")
        workers = [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        file = home / "scheduler.json"
        text = wait_for(lambda: file.exists() and file.read_text().endswith("}") and file.read_text())
        yield json.loads(text)["address"], workers


def is_writing(worker):
    return any(".trnnm-" in file.path for file in psutil.Process(worker.pid).open_files())


def test_a_cluster_that_loses_a_worker_writes_what_local_workers_do(cluster):
    address, workers = cluster
    names = [f"{index}.png" for index in range(8)]
    for index, name in enumerate(names):
        inpaint_file(save(Path("in", name), photo(size=(24, 32 + index))), "local/", no_report=True, **QUICK)
    places = ["-o", "out", "--report", "-", "--preview", "all.html"]
    with running("inpaint", "in", *places, "--scheduler", address, *QUICK_FLAGS) as process:
        wait_for(lambda: next(filter(is_writing, workers), None)).kill()
        lines, log = process.communicate()
    assert process.returncode == 0, log
    assert [report["status"] for report in json_lines(lines)] == ["ok"] * 8
    assert tree("out") == names
    assert Path("all.html").read_text("utf-8").count('"/9j/') == 2 * 8  # how a JPEG begins, in base64
    assert all(Path("out", name).read_bytes() == Path("local", name).read_bytes() for name in names)


@pytest.mark.parametrize("kind", ["raster", "series"])
def test_one_input_is_spread_with_the_same_result_though_a_worker_is_lost(cluster, kind, monkeypatch):
    address, _ = cluster
    samples = np.pad(photo()[:50, :50, 0], 225, "symmetric").astype("f4")
    if kind == "raster":
        monkeypatch.setattr(blocks, "LARGE_PIXELS", 0)
        monkeypatch.setattr(blocks, "WINDOW_BYTES", 4 * 256**2)
        samples[100::150] = -300
    else:
        samples = np.stack([samples[:200] + date for date in range(4)])[..., None]
        samples[1, 100::150] = samples[2, :, 70::150] = np.nan
    np.save("a.npy", samples)

    def restore(output, resources):
        request = Request(["a.npy"], Options.from_keywords(effort="fast"), output)
        (report,) = plan(request).run(resources, lambda _: None)
        return report

    with Client(address, set_as_default=False) as client, ThreadPoolExecutor() as thread:
        client.wait_for_workers(2)
        pids = client.run(os.getpid)
        run = thread.submit(restore, "spread.npy", Resources(scheduler=address))
        busy = wait_for(lambda: run.done() or [name for name, tasks in client.processing().items() if tasks])
        assert not run.done(), run.result()
        psutil.Process(pids[busy[0]]).kill()
    local, spread = restore("local.npy", Resources()), run.result()
    assert local.filled and local.estimated_rse
    assert Path("spread.npy").read_bytes() == Path("local.npy").read_bytes()
    assert replace(spread, output=local.output, seconds=local.seconds) == local


def test_ctrl_c_stops_the_work_on_the_cluster(cluster):
    save(Path("in/a.png"))
    with running("inpaint", "in", "-o", "out", "--scheduler", cluster[0], *ENDLESS_FLAGS) as process:
        wait_for(lambda: any(map(is_writing, cluster[1])))
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    wait_for(lambda: not any(Path("out").iterdir()))


def test_an_unreachable_scheduler_is_one_clear_line():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        run = trnnm("inpaint", save(Path("a.png")), "--scheduler", address, status=2)
    assert run.stderr.startswith(f"error: cannot reach a scheduler at {address}")
    assert run.stderr.count("\n") == 1


def test_a_missing_extra_is_named():
    Path("distributed.py").write_text("raise ImportError")  # `python -m` looks here first.
    run = trnnm("inpaint", save(Path("a.png")), "--scheduler", "tcp://127.0.0.1:0", status=2)
    assert ".[cluster]" in run.stderr
