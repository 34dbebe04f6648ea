"""Compiles on idle cores, during a first run, the kernels that the run will need later.

Numba compiles one kernel at a time in each process. So other processes work on a tiny picture, which leaves
their kernels in the cache.
"""

import gc
import os
import sys
from contextlib import ExitStack, suppress
from subprocess import DEVNULL, Popen

import numpy as np

from trnnm_cli.core.frames import SampleFormat
from trnnm_cli.core.shutdown import on_abort


def start_helpers(stack: ExitStack) -> None:
    """Starts a process for each later stage of a search and a fill. They end when `stack` closes."""
    from loky import cpu_count

    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    for stage in ("search", "fill") if cpu_count() > 1 else ():
        with suppress(OSError):
            command = [sys.executable, "-P", "-m", __name__, stage]
            helper = Popen(command, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL, env=environment)
            stack.callback(helper.wait)
            stack.callback(helper.kill)
            stack.enter_context(on_abort(helper.kill))


def _run(stage: str) -> None:
    picture = np.random.default_rng(0).integers(100, 120, (64, 64, 1), np.uint8)
    picture[30] += 100
    if stage == "search":
        from trnnm_cli.masks.detect.model import Scene
        from trnnm_cli.masks.detect.outlier_lines import outlier_lines

        list(outlier_lines(Scene.of(picture, SampleFormat()), 1.0))
    else:
        from trnnm_cli.restore.methods import MethodOptions
        from trnnm_cli.restore.patch import fill

        fill(picture[None], picture[None] >= 200, MethodOptions().resolved(), lambda _: None)


if __name__ == "__main__":
    gc.disable()
    _run(sys.argv[1])
