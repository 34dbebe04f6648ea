"""Algorithm 1 of the paper as printed: float64, full SVDs, zero start. An oracle and a yardstick.

It shares no code with the package.
"""

import numpy as np


def algorithm1(tensor, missing, d, alpha=None, rho=1e-5, tol=1e-5, max_iter=2000):
    """Returns the completed tensor and the number of iterations."""
    order = tensor.ndim
    alpha = [1 / order] * order if alpha is None else alpha
    data = np.where(missing, 0.0, tensor).astype(np.float64)
    x = data
    y = [np.zeros_like(x) for _ in range(order)]
    iterations = 0
    while iterations < max_iter:
        iterations += 1
        previous = x
        m = [_threshold_unfolding(x + y[k] / rho, k, d, alpha[k] / rho) for k in range(order)]
        x = np.where(missing, sum(m[k] - y[k] / rho for k in range(order)) / order, data)
        y = [y[k] + rho * (x - m[k]) for k in range(order)]
        if np.linalg.norm(x - previous) / np.linalg.norm(previous) <= tol:
            break
    return x, iterations


def _threshold_unfolding(tensor, k, d, tau):
    modes = [(k - d + 1 + step) % tensor.ndim for step in range(tensor.ndim)]
    turned = tensor.transpose(modes)
    matrix = turned.reshape(np.prod(turned.shape[:d]), -1, order="F")
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    shrunk = (u * np.maximum(s - tau, 0)) @ vt
    return shrunk.reshape(turned.shape, order="F").transpose(np.argsort(modes))
