"""The default ring solve against a plain transcription of Algorithm 1, and the other rings' targets.

    python benchmarks/ring.py DATA [--case lena|ocean|others]

DATA holds photos/lena.png (256×256) and clips/ocean.npy (32×112×160×3). Each solve has a process of
its own and one thread. Times are CPU seconds without imports; the default's include its smooth start.
The exit status is 1 if a target is missed. The transcription takes over 20 minutes on the clip.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import damage, load, verdict
from threadpoolctl import threadpool_limits

from trnnm_cli.core.frames import Array, Mask
from trnnm_cli.restore import tensors
from trnnm_cli.restore.methods import MethodOptions
from trnnm_cli.solvers.ring.reshaping import ring_reshaping
from trnnm_cli.solvers.ring.trnnm import ring_nuclear_norm
from trnnm_cli.solvers.smooth import smooth_fill

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from algorithm1 import algorithm1


@dataclass(frozen=True)
class Case:
    file: str
    pattern: str
    d: int
    least_speedup: float
    most_megabytes: float


CASES = {
    "lena": Case("photos/lena.png", "rows30", d=4, least_speedup=50, most_megabytes=400),
    "ocean": Case("clips/ocean.npy", "cols70", d=3, least_speedup=15, most_megabytes=1000),
}
MOST_RSE_DIFFERENCE = 0.01
LOGDET_MOST_RSE, LOGDET_MOST_SLOWDOWN = 0.035, 3
ORDER_7, PLAIN = (4, 4, 4, 4, 4, 4, 3), (64, 64, 3)
AUTHORS_RSE = {
    ("entries", ORDER_7): {"trlrf": 0.126, "tr-wopt": 0.103},
    ("rows", ORDER_7): {"trlrf": 0.101, "tr-wopt": 0.085},
    ("entries", PLAIN): {"trlrf": 0.073, "tr-wopt": 0.084},
    ("rows", PLAIN): {"trlrf": 0.213, "tr-wopt": 0.555},
}
"""The worst of up to three runs of the authors' programs at rank 5, on a crop of Lena."""
AUTHORS_SECONDS = {"trlrf": 1, "tr-wopt": 3}
"""The quickest of those runs, in Octave."""


@dataclass(frozen=True)
class Run:
    iterations: int
    seconds: float
    megabytes: float
    rse: float
    objective: float


def load_case(folder: Path, name: str) -> tuple[Array, Mask]:
    """The samples and their mask, as (frames, height, width, channels)."""
    truth = load(folder / CASES[name].file)
    missing = damage(name, CASES[name].pattern, truth.shape)
    shape = (-1, *truth.shape[-3:-1])
    return truth.reshape(*shape, 3).astype(np.float32), missing.reshape(*shape, 1)


def measure(folder: Path, name: str, plain: bool) -> Run:
    truth, missing = load_case(folder, name)
    damaged = np.where(missing, 0, truth)
    layout, d = ring_reshaping(truth.shape), CASES[name].d
    smooth_fill(damaged[:1, :32, :32], missing[:1, :32, :32])  # loads its libraries
    with threadpool_limits(1):
        began = time.process_time()
        if plain:
            tensor, iterations = algorithm1(layout.to_tensor(damaged), layout.to_tensor(missing), d)
        else:
            solution = tensors.fill(damaged, missing, MethodOptions("trnnm", d=d), lambda share: None)
            tensor, iterations = layout.to_tensor(solution.data), solution.iterations
        seconds = time.process_time() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        objective = ring_nuclear_norm(tensor.astype(float), d, [1 / tensor.ndim] * tensor.ndim)
    rse = np.linalg.norm(layout.to_samples(tensor).astype(float) - truth) / np.linalg.norm(
        truth.astype(float)
    )
    return Run(iterations, seconds, peak / 1e6, float(rse), objective)


def compare(folder: Path, name: str) -> bool:
    """Prints both runs, and tells whether the targets are met."""
    runs = []
    for label, plain in (("default", False), ("Algorithm 1", True)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            run = pool.submit(measure, folder, name, plain).result()
        print(
            f"{name:6}{label:12}{run.iterations:4} iterations {run.seconds:8.2f} s {run.megabytes:5.0f} MB  "
            f"RSE {run.rse:.5f}  norm {run.objective:.1f}",
            flush=True,
        )
        runs.append(run)
    tuned, printed = runs
    case = CASES[name]
    difference = abs(tuned.rse / printed.rse - 1)
    return (
        verdict(f"{name}, speed-up", printed.seconds / tuned.seconds, least=case.least_speedup)
        & verdict(f"{name}, difference in RSE", difference, most=MOST_RSE_DIFFERENCE)
        & verdict(f"{name}, MB", tuned.megabytes, most=case.most_megabytes)
    )


def solved(truth: Array, missing: Mask, options: MethodOptions) -> tuple[float, float]:
    """The RSE, and the CPU seconds of a second solve, which has nothing to load."""
    with threadpool_limits(1):
        for _ in range(2):
            began = time.process_time()
            data = tensors.fill(np.where(missing, 0, truth), missing, options, lambda share: None).data
    return float(np.linalg.norm(data - truth) / np.linalg.norm(truth)), time.process_time() - began


def other_rings(folder: Path) -> bool:
    truth, missing = load_case(folder, "lena")
    (rse, seconds), (_, paper) = (
        solved(truth, missing, MethodOptions(name)) for name in ("tr-logdet", "trnnm")
    )
    met = verdict("tr-logdet, RSE", rse, most=LOGDET_MOST_RSE)
    met &= verdict("tr-logdet, time over trnnm's", seconds / paper, most=LOGDET_MOST_SLOWDOWN)
    masks = {
        "entries": np.random.default_rng(0).random((1, *PLAIN)) < 0.5,
        "rows": np.isin(np.arange(64), np.random.default_rng(0).permutation(64)[:19]).reshape(1, 64, 1, 1),
    }
    for (mask, shape), targets in AUTHORS_RSE.items():
        for name, target in targets.items():
            rse, seconds = solved(
                truth[:, 96:160, 96:160], masks[mask], MethodOptions(name, shape=shape, rank=5)
            )
            met &= verdict(f"{name}, {mask}, order {len(shape)}, RSE", rse, most=target)
            met &= verdict("  seconds", seconds, most=AUTHORS_SECONDS[name])
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--case", choices=[*CASES, "others"], action="append")
    arguments = parser.parse_args()
    names = arguments.case or [*CASES, "others"]
    for name in names:
        if not (arguments.data / (file := CASES.get(name, CASES["lena"]).file)).is_file():
            parser.error(f"{arguments.data} has no {file}")
    met = [compare(arguments.data, name) if name in CASES else other_rings(arguments.data) for name in names]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
