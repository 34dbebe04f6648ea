"""Completes a tensor by TRLRF, which fits a tensor ring whose cores have low rank.

Yuan, Li, Mandic, Cao and Zhao, "Tensor ring decomposition with rank minimization on latent space".

    minimise Σ_k Σ_j ‖unfolding j of G_k‖* + (λ/2) ‖X − ring(G)‖²   subject to   X_Ω = T_Ω

ADMM keeps a copy M and a multiplier Y for each of a core's three unfoldings. The norms let a ring of too
high a rank shed what it does not need.
"""

import numpy as np

from trnnm_cli.solvers.baselines import ring_cores
from trnnm_cli.solvers.baselines.ring_cores import FULL_SCALE, contractions, full, gram, solve_core
from trnnm_cli.solvers.completion import Problem, Solution, relative, squared_norm
from trnnm_cli.solvers.ring.trnnm_accelerated import threshold_unfolding

# These are the settings of the authors' demo.
LAMBDA = 5.0
FIRST_MU, MU_GROWTH, LAST_MU = 1.0, 1.1, 100.0
CLOSE_FIT = 0.04
"""λ rises as the misfit falls below this, so that the norms do not bias a tensor that is exactly a ring."""
EXACT_FIT = 1e-8

defaults = ring_cores.defaults


def solve(problem: Problem, rank: int) -> Solution:
    X = model = T = problem.start / FULL_SCALE
    if problem.guess == "zero":  # in the authors' program, the first round sees only noise
        X, cores = np.random.default_rng(1).random(T.shape), ring_cores.random_cores(T.shape, rank, 1.0)
        M = [np.zeros((3, *G.shape)) for G in cores]
        Y = [np.stack([np.sign(G)] * 3) for G in cores]
    else:
        cores = ring_cores.fitted_cores(T, rank)
        M = [np.stack([G] * 3) for G in cores]
        Y = [np.zeros((3, *G.shape)) for G in cores]
    lam, mu = LAMBDA, FIRST_MU
    for iteration in range(1, problem.max_iter + 1):
        for k, data_term in enumerate(contractions(X, cores)):
            system = lam * gram(cores, k) + 3 * mu * np.eye(rank**2)
            cores[k] = G = solve_core(system, lam * data_term + (mu * M[k] + Y[k]).sum(0))
            M[k] = np.stack([threshold_unfolding(G - Y[k][j] / mu, 1 / mu, j, 1) for j in range(3)])
            Y[k] += mu * (M[k] - G)
        previous, model = model, full(cores)
        X = np.where(problem.missing, model, T)
        change = FULL_SCALE * relative(squared_norm(model - previous), model.size)
        if problem.has_converged(iteration, change):
            return Solution(FULL_SCALE * model, iteration, True)
        misfit = relative(squared_norm(X - model), int(np.count_nonzero(~problem.missing)))
        lam = LAMBDA * CLOSE_FIT / float(np.clip(misfit, EXACT_FIT, CLOSE_FIT))
        mu = min(MU_GROWTH * mu, LAST_MU)
    return Solution(FULL_SCALE * model, problem.max_iter, False)
