"""Completes a tensor by TR-WOPT, which fits all cores of a tensor ring at once.

Yuan et al., "Higher-dimension tensor completion via low-rank tensor ring decomposition". L-BFGS lowers the
squared error on the known entries, with no penalty.
"""

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from trnnm_cli.core.frames import Array
from trnnm_cli.solvers.baselines import ring_cores
from trnnm_cli.solvers.baselines.ring_cores import FULL_SCALE, contractions, fitted_cores, full, random_cores
from trnnm_cli.solvers.completion import Problem, Solution, relative, squared_norm

# These are the authors' settings.
FIRST_DEVIATION = 0.08
MEMORY = 5

OUT_OF_STEPS = 1  # SciPy's status at the limit of iterations

defaults = ring_cores.defaults


def solve(problem: Problem, rank: int) -> Solution:
    T, known = problem.start / FULL_SCALE, ~problem.missing
    first = random_cores(T.shape, rank, FIRST_DEVIATION) if problem.guess == "zero" else fitted_cores(T, rank)
    steps, earlier = 0, T

    def cores_in(vector: Array) -> list[Array]:
        return np.split(vector.reshape(-1, rank, rank), np.cumsum(T.shape)[:-1])

    def error_and_gradient(vector: Array) -> tuple[float, Array]:
        cores = cores_in(vector)
        E = (full(cores) - T) * known
        return squared_norm(E) / 2, np.concatenate(list(contractions(E, cores)), axis=None)

    def stop_if_settled(intermediate_result: OptimizeResult) -> None:
        nonlocal steps, earlier
        steps += 1
        if steps % MEMORY == 0:  # a single step may be short by chance
            model = full(cores_in(intermediate_result.x))
            change, earlier = FULL_SCALE * relative(squared_norm(model - earlier), model.size), model
            if problem.has_converged(steps, change):
                raise StopIteration

    options = {"maxcor": MEMORY, "maxiter": problem.max_iter, "maxfun": np.inf, "ftol": 0, "gtol": 0}
    result = minimize(
        error_and_gradient,
        np.concatenate(first, axis=None),
        method="L-BFGS-B",
        jac=True,
        callback=stop_if_settled,
        options=options,
    )
    problem.progress(1.0)
    # L-BFGS also ends where no step lowers the error any more.
    return Solution(FULL_SCALE * full(cores_in(result.x)), steps, result.status != OUT_OF_STEPS)
