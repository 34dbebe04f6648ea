"""The default tensor-ring solve against a plain transcription of Algorithm 1.

    python benchmarks/ring.py DATA [--case lena|ocean]

DATA holds photos/lena.png (256×256) and clips/ocean.npy (32×112×160×3). Each solve has a process of
its own and one thread. Times are CPU seconds without imports; the default's include its smooth start.
The exit status is 1 if a target is missed. The transcription takes over 20 minutes on the clip.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from threadpoolctl import threadpool_limits

from trnnm_cli.frames import Array, Mask
from trnnm_cli.restore.settings import Settings
from trnnm_cli.restore.tensors import solve_tile
from trnnm_cli.solvers.ring.norm import ring_nuclear_norm
from trnnm_cli.solvers.ring.reshaping import ring_layout
from trnnm_cli.solvers.smooth import smooth_fill

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from algorithm1 import algorithm1


@dataclass(frozen=True)
class Case:
    file: str
    stripes: str
    rate: float
    d: int
    least_speedup: float
    most_megabytes: float


CASES = {
    "lena": Case("photos/lena.png", "rows", 0.3, d=4, least_speedup=50, most_megabytes=400),
    "ocean": Case("clips/ocean.npy", "cols", 0.7, d=3, least_speedup=15, most_megabytes=1000),
}
MOST_RSE_DIFFERENCE = 0.01


@dataclass(frozen=True)
class Run:
    iterations: int
    seconds: float
    megabytes: float
    rse: float
    objective: float


def load(folder: Path, name: str) -> tuple[Array, Mask]:
    """The samples, and stripes drawn anew for each frame from a seed that the case's name gives."""
    case = CASES[name]
    path = folder / case.file
    truth = np.load(path) if path.suffix == ".npy" else np.asarray(Image.open(path).convert("RGB"))[None]
    random = np.random.default_rng(zlib.crc32(f"{name}/{case.stripes}{case.rate * 100:.0f}".encode()))
    missing = np.zeros((*truth.shape[:3], 1), bool)
    for lines in missing if case.stripes == "rows" else missing.swapaxes(1, 2):
        lines[random.permutation(len(lines))[: round(case.rate * len(lines))]] = True
    return truth.astype(np.float32), missing


def measure(folder: Path, name: str, plain: bool) -> Run:
    truth, missing = load(folder, name)
    damaged = np.where(missing, 0, truth)
    layout, d = ring_layout(truth.shape), CASES[name].d
    smooth_fill(damaged[:1, :32, :32], missing[:1, :32, :32])  # loads its libraries
    with threadpool_limits(1):
        began = time.process_time()
        if plain:
            tensor, iterations = algorithm1(layout.to_tensor(damaged), layout.to_tensor(missing), d)
        else:
            start = smooth_fill(damaged, missing)
            solution = solve_tile(start, missing, Settings(method="trnnm", d=d), lambda share: None)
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
    speedup, difference = printed.seconds / tuned.seconds, tuned.rse / printed.rse - 1
    met = (
        speedup >= CASES[name].least_speedup
        and abs(difference) <= MOST_RSE_DIFFERENCE
        and tuned.megabytes < CASES[name].most_megabytes
    )
    print(f"{name:6}{speedup:.0f} times faster, RSE {difference:+.2%}: targets {'met' if met else 'MISSED'}")
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--case", choices=CASES, action="append")
    arguments = parser.parse_args()
    names = arguments.case or list(CASES)
    for name in names:
        if not (arguments.data / CASES[name].file).is_file():
            parser.error(f"{arguments.data} has no {CASES[name].file}")
    met = [compare(arguments.data, name) for name in names]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
