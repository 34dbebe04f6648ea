import numpy as np
import pytest
from support import photo
from tensor_support import completed, planted_ring, rse, scattered

from trnnm_cli import inpaint
from trnnm_cli.solvers.ring.tr_logdet import EPSILON, shrink


@pytest.mark.parametrize("t", [1e-6, 1.0, 300.0])
def test_no_search_beats_the_shrinkage(t):
    def cost(sigma):
        return np.log(sigma / t**0.5 + EPSILON) + (sigma - values) ** 2 / (2 * t)

    values = np.linspace(0, 8, 401) * t**0.5
    searched = cost(np.linspace(0, 8, 2001)[:, None] * t**0.5).min(0)
    assert (cost(shrink(values, t)) <= searched + 1e-9).all()


@pytest.mark.parametrize(("shape", "rank", "rate"), [((8,) * 4, 2, 0.8), ((6,) * 5, 3, 0.7)])
def test_a_ring_is_recovered_from_too_few_entries_for_the_nuclear_norm(shape, rank, rate):
    tensor, missing = planted_ring(shape, [rank] * len(shape)), scattered(shape, rate)
    solution = completed(tensor, missing, "tr-logdet")
    assert solution.converged and rse(solution.data, tensor) < 1e-3
    assert rse(completed(tensor, missing, tol=1e-2).data, tensor) > 0.1


@pytest.mark.parametrize("init", ["smooth", "zero"])
def test_lost_rows_keep_their_brightness(init):
    picture = photo("chelsea", (64, 64))
    lost = np.isin(np.arange(64), np.random.default_rng(0).permutation(64)[:19])
    missing = np.broadcast_to(lost[:, None], (64, 64))
    damaged = np.where(missing[..., None], 0, picture)

    def darkest(method):
        filled = inpaint(damaged, missing, method=method, init=init).data
        return (filled[lost].mean((1, 2)) / picture[lost].mean((1, 2))).min()

    assert darkest("trnnm") < 0.85 and darkest("tr-logdet") > 0.92


def test_a_far_offset_costs_no_detail():
    picture, missing = photo("chelsea", (64, 64)).astype(float), scattered((64, 64), 0.3)
    near, far = (inpaint(picture + offset, missing, method="tr-logdet") for offset in (0, 1e5))
    assert far.converged and far.iterations < 1.2 * near.iterations
    assert rse(far.data - 1e5, picture) < 1.2 * rse(near.data, picture)
