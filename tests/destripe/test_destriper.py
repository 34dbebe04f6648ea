import numpy as np
import pytest
from stripes_support import evened, gain_in_db, marked, noise, scene, streaks
from support import photo

from trnnm_cli.core.frames import Gaps, SampleFormat
from trnnm_cli.restore.destriper import Destriper
from trnnm_cli.restore.stripe_hint import uneven_lines
from trnnm_cli.restore.stripe_options import StripeOptions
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
    "shadows": (TRUTH * (1 + 0.07 * streaks(160, 192)), "streaks along the columns", 4),
    "added streaks": (TRUTH - 128 + 8 * streaks(160, 192), "streaks along the columns", 4),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_named_and_removed(kind):
    striped, name, least = KINDS[kind]
    (result,), details = evened([striped])
    assert details["uneven"] == name and gain_in_db(result, striped, TRUTH) > least
    changes = np.abs(result - striped)[result != striped]
    assert details["corrected"] == changes.size
    assert details["mean_correction"] == pytest.approx(changes.mean())
    assert details["largest_correction"] == pytest.approx(changes.max())
    if kind == "few":
        assert np.count_nonzero((result != striped).any(axis=0)) <= 9
    else:
        assert result.mean() == pytest.approx(striped.mean(), abs=0.01)


@pytest.mark.parametrize(
    "picture",
    [
        photo("chelsea")[:200, :200],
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
    assert uneven_lines(marked(picture)) is None


def test_only_the_lines_asked_for_change_and_the_hint_names_them():
    striped = TRUTH + OFFSETS
    assert evened([striped], lines="rows")[1]["corrected"] == 0
    assert (uneven_lines(marked(striped)), uneven_lines(marked(striped.T))) == ("columns", "rows")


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
    destriper = Destriper(StripeOptions(destripe=True), SampleFormat("grey", alpha=True))
    (((result,), _),) = destriper.even_out([marked(striped, protected=(protected,))])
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
    destriper = Destriper(StripeOptions(destripe=True), SampleFormat("yuv"))
    ((result, _),) = destriper.even_out([(frame, Gaps(nowhere, nowhere))])
    assert np.array_equal(result[0], luma) and gain_in_db(result[1], frame[1], chroma) > 5


def panning(count):
    wide = scene(64, 128 + 2 * count)
    return np.array([wide[:, 2 * index : 2 * index + 128] for index in range(count)])


def test_a_panning_clip_beats_its_frames_and_does_not_flicker():
    truth = panning(34)
    striped = truth + OFFSETS[:128]
    result, _ = evened(striped)
    alone = np.array([evened([frame])[0][0] for frame in striped[::32]])
    assert gain_in_db(result[::32], alone, truth[::32]) > 5
    assert (striped - result).std(axis=0).max() < 0.2


def test_a_pattern_that_changes_is_followed():
    truth = panning(40)
    striped = truth + np.where(np.arange(40)[:, None, None] < 32, OFFSETS[:128], OFFSETS[64:])
    assert gain_in_db(evened(striped)[0][32:], striped[32:], truth[32:]) > 8


def test_stripes_that_differ_in_every_frame():
    truth = panning(3)
    striped = truth + 8 * noise(3, 1, 128)
    assert gain_in_db(evened(striped)[0], striped, truth) > 5


def test_a_clip_streams():
    frames = iter([marked(frame) for frame in panning(70)[:, :32, :32]])
    next(Destriper(StripeOptions(destripe=True), SampleFormat()).even_out(frames))
    assert len(list(frames)) > 30


def test_tiles_of_streaks_leave_no_seam(monkeypatch):
    striped = KINDS["shadows"][0]
    whole = streak_solver.without_streaks(striped)
    monkeypatch.setattr(streak_solver, "_TILE", 80)
    tiled = streak_solver.without_streaks(striped)
    assert not np.array_equal(whole, tiled) and gain_in_db(tiled, striped, TRUTH) > 4
    assert np.abs(np.diff((tiled - whole).mean(axis=1))).max() < 0.3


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
