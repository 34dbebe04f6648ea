import numpy as np
import pytest
from scipy import ndimage, optimize
from stripes_support import destriper, evened, gain_in_db, marked, noise, scene, streaks
from support import photo

import trnnm_cli
from trnnm_cli.core import blocks
from trnnm_cli.core.frames import Gaps
from trnnm_cli.restore.stripe_hint import stripe_hint
from trnnm_cli.solvers.stripes import streaks as streak_solver
from trnnm_cli.solvers.stripes.differences import differences
from trnnm_cli.solvers.stripes.equations import Equations, Prior

TRUTH = scene()
OFFSETS = 6 * noise(192)
FEW = 20.0 * np.isin(np.arange(192), (30, 77, 150))
KINDS = {
    "offsets": (TRUTH + OFFSETS, "uneven columns", 6),
    "gains": (TRUTH * (1 + 0.08 * noise(160, 1)), "uneven rows", 7),
    "both": (TRUTH + OFFSETS + 6 * noise(160, 1, seed=1), "uneven columns, uneven rows", 6),
    "few": (TRUTH + FEW, "a few uneven columns", 20),
    "period": (TRUTH + 6 * np.resize(noise(10), 160)[:, None], "rows that repeat every 10", 15),
    "shadows": (TRUTH * (1 + 0.1 * streaks(160, 192)), "streaks along the columns", 3),
    "curtains": (
        TRUTH + np.pad(20 * noise(80) * np.ones((100, 1)), ((60, 0), (112, 0))),
        "streaks along the columns",
        3,
    ),
    "sharp bands": (TRUTH + np.tile([9.0, -9], 4).repeat(24), "uneven columns", 4),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_named_and_removed(kind):
    striped, name, least = KINDS[kind]
    (result,), details = evened([striped])
    assert details["uneven"].endswith(name) and gain_in_db(result, striped, TRUTH) > least
    changes = np.abs(result - striped)[result != striped]
    assert details["corrected"] == changes.size
    assert details["mean_correction"] == pytest.approx(changes.mean())
    assert details["largest_correction"] == pytest.approx(changes.max())
    if kind == "few":
        assert np.count_nonzero((result != striped).any(axis=0)) <= 9
    elif "streaks" not in details["uneven"]:
        assert result.mean() == pytest.approx(striped.mean(), abs=0.01)


@pytest.mark.parametrize(
    "picture",
    [
        photo("chelsea")[60:220, 120:312],
        np.pad(TRUTH, 9),
        noise(70, 70),
        np.full((70, 70), 7, np.uint8),
        np.full((70, 70), np.nan),
        noise(70, 70) > 0,
        *(noise(*shape) for shape in [(1, 1), (1, 90), (90, 2), (17, 16)]),
    ],
)
def test_a_picture_without_stripes_stays_and_gets_no_hint(picture):
    (result,), details = evened([picture])
    assert result.tobytes() == picture.tobytes() and details["corrected"] == 0
    assert not stripe_hint(marked(picture)[:2]) and "--destripe-lines" in details["warnings"][0]


def test_a_given_direction_always_acts_and_only_there():
    (result,), details = evened([TRUTH + OFFSETS], lines="rows")
    assert details["uneven"] == "streaks along the rows" and details["corrected"]
    assert (result - TRUTH).mean(axis=0) == pytest.approx(OFFSETS, abs=2)


@pytest.mark.parametrize("kind", ["offsets", "shadows", "curtains"])
def test_the_hint_names_the_lines(kind):
    striped = KINDS[kind][0]
    assert (
        "columns" in stripe_hint(marked(striped)[:2])[0] and "rows" in stripe_hint(marked(striped.T)[:2])[0]
    )


@pytest.mark.parametrize("angle", [12, -35, 70, -80])
def test_slanted_stripes_are_found_or_given_and_detail_is_not_resampled(angle):
    y, x = np.indices(TRUTH.shape)
    across = x * np.cos(np.radians(angle)) + y * np.sin(np.radians(angle))
    grain = 3 * noise(160, 192, seed=1)
    striped = TRUTH + grain + np.interp(across, np.arange(-250, 250), 12 * noise(500))
    for lines in "auto", angle:
        (result,), details = evened([striped], lines=lines)
        assert float(details["uneven"].split()[2][:-1]) == pytest.approx(angle, abs=0.3)
        assert gain_in_db(result, striped, TRUTH + grain) > 4
        assert np.mean((result - TRUTH) * grain) / grain.var() > 0.9


def test_broad_soft_bands_in_noise():
    truth, bands = 100 + 5 * noise(200, 300), ndimage.gaussian_filter1d(noise(300, seed=1), 4)
    striped = truth + 4 * bands / bands.std()
    assert gain_in_db(evened([striped])[0][0], striped, truth) > 6


def test_gains_over_four_decades_leave_the_dark_parts_right():
    truth = 10 ** (4 * ndimage.gaussian_filter(TRUTH, 3) / np.ptp(TRUTH)) * (1 + 0.01 * noise(160, 192))
    striped = truth * (1 + 0.05 * noise(192))
    assert gain_in_db(*np.log([evened([striped])[0][0], striped, truth])) > 4


def test_sensitivity_sets_the_strength():
    runs = [evened([KINDS["curtains"][0]], sensitivity=level)[1] for level in ("low", "normal", "high")]
    low, normal, high = (run["mean_correction"] for run in runs)
    assert 1.05 * low < normal < high / 1.05


@pytest.mark.parametrize("kind", ["offsets", "gains", "few", "curtains"])
@pytest.mark.parametrize("extreme", [1e6, -3e38])
def test_one_extreme_sample_spoils_nothing(kind, extreme):
    striped, _, least = KINDS[kind]
    striped, others = striped.astype("f4"), np.arange(TRUTH.size).reshape(TRUTH.shape) != 15_000
    (result,), details = evened([np.where(others, striped, np.float32(extreme))])
    assert gain_in_db(result[others], striped[others], TRUTH[others]) > least and not details["warnings"]
    assert result[others].mean() == pytest.approx(TRUTH.mean(), abs=1.5)


@pytest.mark.parametrize("rows", [np.s_[:], np.s_[50:]])
def test_a_white_scratch_leaves_no_colour(rows):
    truth = photo("chelsea")[60:220, 120:312].astype(float)
    scratched = truth.copy()
    scratched[rows, 30::50] += 0.2 * (255 - truth[rows, 30::50])
    (result,), _ = evened([scratched])
    assert gain_in_db(result, scratched, truth) > 1
    assert np.ptp(result - truth, axis=2).mean() <= np.ptp(scratched - truth, axis=2).mean() * 1.05


def test_a_spectral_trace_gets_a_warning():
    frame = 100 + 3 * noise(120, 200)
    frame[[40, 80]] += 300
    assert "scene's own lines" in evened([frame])[1]["warnings"][0]


@pytest.mark.parametrize(("scale", "shift", "dtype"), [(1e30, 0, "f4"), (90, -9000, "i2")])
def test_the_scale_does_not_matter(scale, shift, dtype):
    striped = ((TRUTH + OFFSETS) * scale + shift).astype(dtype)
    (result,), _ = evened([striped])
    assert result.dtype == dtype
    assert gain_in_db((result.astype(float) - shift) / scale, TRUTH + OFFSETS, TRUTH) > 6


@pytest.mark.parametrize("stripes", [OFFSETS, FEW])
def test_stripes_on_a_flat_field(stripes):
    striped = np.full((64, 192), 100.0) + stripes
    assert gain_in_db(evened([striped])[0][0], striped, 100) > 20


@pytest.mark.parametrize("kind", ["period", "shadows"])
def test_gaps_are_neither_used_nor_corrected(kind):
    striped, _, least = KINDS[kind]
    missing = noise(160, 192, seed=2) > 1.3
    missing[:, 5::23] = missing[40:43] = missing[100:, :30] = True
    (dark,), (bright,) = (evened([np.where(missing, value, striped)], missing)[0] for value in (0, 1e9))
    assert np.array_equal(dark[~missing], bright[~missing]) and (bright[missing] == 1e9).all()
    assert gain_in_db(dark[~missing], striped[~missing], TRUTH[~missing]) > least - 2


def test_bars_highlights_opacity_and_protected_samples_stay():
    grey = (TRUTH + OFFSETS).clip(1, 254).astype(np.uint8)
    grey[:12], grey[60:90, 50:120] = 16, 255
    striped, protected = np.dstack([grey, grey]), np.zeros((160, 192, 1), bool)
    protected[120:] = True
    ((result,),) = destriper(colour="grey", alpha=True).even_out([marked(striped, protected=(protected,))])
    changed = result != striped
    assert changed[20:50, :, 0].mean() > 0.8
    assert not any(
        part.any() for part in (changed[:12], changed[60:90, 50:120], changed[120:], changed[..., 1])
    )


def test_bands_help_each_other_and_a_clean_one_stays():
    truth = np.dstack([TRUTH[:60] * gain for gain in (1, 0.8, 1.1, 0.9)]) + noise(60, 192, 4)
    striped = truth + 6 * noise(192, 4, seed=3) * [1, 1, 1, 0]
    (result,), _ = evened([striped])
    alone = np.dstack([evened([striped[..., band]])[0][0] for band in range(4)])
    assert np.array_equal(result[..., 3], truth[..., 3])
    assert gain_in_db(result, alone, truth) > 2


def test_subsampled_planes_have_their_own_stripes():
    luma, chroma = TRUTH[..., None], np.dstack([TRUTH[::2, ::2]] * 2)
    frame = (luma, chroma + 6 * noise(96, 2))
    nowhere = tuple(np.zeros((*plane.shape[:2], 1), bool) for plane in frame)
    (result,) = destriper(colour="yuv").even_out([(frame, Gaps(nowhere, nowhere), None)])
    assert np.array_equal(result[0], luma) and gain_in_db(result[1], frame[1], chroma) > 5


def panning(count):
    wide = scene(64, 128 + 2 * count)
    return np.array([wide[:, 2 * index : 2 * index + 128] for index in range(count)])


def test_a_panning_clip_gets_one_pattern():
    truth = panning(34)
    striped = truth + OFFSETS[:128]
    result, _ = evened(striped)
    assert gain_in_db(result, striped, truth) > 4
    assert (striped - result).std(axis=0).max() < 0.3  # Only the gains follow the scene.


def test_a_pattern_that_changes_is_followed():
    truth = panning(40)
    striped = truth + np.where(np.arange(40)[:, None, None] < 32, OFFSETS[:128], OFFSETS[64:])
    assert gain_in_db(evened(striped)[0][32:], striped[32:], truth[32:]) > 4


def test_stripes_that_differ_in_every_frame():
    truth = panning(3)
    striped = truth + 8 * noise(3, 1, 128)
    assert gain_in_db(evened(striped)[0], striped, truth) > 5


def test_a_clip_streams():
    frames = iter([marked(frame) for frame in panning(70)[:, :32, :32]])
    next(destriper().even_out(frames))
    assert len(list(frames)) > 30


def test_streaks_in_a_noisy_stack_do_not_flicker():
    striped = KINDS["curtains"][0] + 2 * noise(4, 160, 192)
    assert (striped - evened(striped, threads=2)[0]).std(axis=0).mean() < 2 / 3  # a third of the noise


@pytest.mark.parametrize("kind", ["offsets", "streaks"])
def test_blocks_and_tiles_give_what_the_whole_does(monkeypatch, kind):
    truth = np.pad(TRUTH, ((0, 440), (0, 110)), "symmetric") + 2 * noise(600, 302)
    stripes = 6 * noise(302) if kind == "offsets" else 12 * streaks(600, 302) * (np.arange(302) < 200)
    striped, missing = truth + stripes, np.zeros(truth.shape, bool)
    whole = trnnm_cli.destripe(striped, missing, threads=1)
    monkeypatch.setattr(blocks, "WINDOW_BYTES", 1)
    monkeypatch.setattr(blocks, "LARGE_PIXELS", 0)
    monkeypatch.setattr(streak_solver, "_TILE", (300, 200))
    parts = trnnm_cli.destripe(striped, missing, threads=2, sensitivity="normal")
    assert parts.details["uneven"] == whole.details["uneven"] and gain_in_db(parts.data, striped, truth) > 3
    assert parts.details["corrected"] == np.count_nonzero(parts.data != striped)
    for axis in 0, 1:
        seams = np.abs(np.diff(parts.data - whole.data, axis=axis)).mean(axis=1 - axis)
        assert seams.max() < (1e-9 if kind == "offsets" else 1)  # The noise is 2.


def test_the_primal_dual_steps_reach_what_a_generic_minimiser_does():
    steps, ones = noise(4, 4).astype("f4"), np.ones((4, 5), "f4")

    def cost(flat):
        field = flat.reshape(4, 5)
        along = np.abs(np.diff(field, axis=0))
        huber = np.where(along < 0.5, along**2, along - 0.25)
        return (
            np.abs(steps - np.diff(field)).sum() + 2 * huber.sum() + np.sum(0.1 * abs(field) + 0.1 * field**2)
        )

    found = (
        streak_solver._minimise(0 * ones, steps, ones[:, 1:], 2, ones, 0.1, 0.2, 1000).astype(float).ravel()
    )
    assert cost(found) < optimize.minimize(cost, found, method="Powell").fun + 1e-3


def test_the_banded_equations_agree_with_dense_algebra():
    samples, count = noise(1, 16, 9).astype(np.float32), 9
    evidence = [differences(samples, order) for order in (1, 2)]
    distances = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    covariance = np.kron(0.4**distances, [[4, 0.6], [0.6, 0.25]])
    matrix, target = np.linalg.inv(covariance), np.zeros(2 * count)
    for order, one in enumerate(evidence, 1):
        for (block, line), value in np.ndenumerate(one.value):
            row = np.kron(np.diff(np.eye(count), order, axis=0)[line], [1, one.level[block, line]])
            matrix += one.weight[block, line] * np.outer(row, row)
            target += one.weight[block, line] * value * row
    prior, nothing = Prior(2, 0.5, coupling=0.6, width=0.4), np.zeros((count, 2))
    solved = Equations(evidence, count).solve(prior, nothing, nothing)
    np.testing.assert_allclose(solved.ravel(), np.linalg.solve(matrix, target), atol=1e-8)
    assert prior.precision(nothing)[1] == pytest.approx(-np.linalg.slogdet(covariance)[1])
