"""Rejects candidates that are deliberate graphics, such as scale bars, which are tidier than damage."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from trnnm_cli.core.frames import Array
from trnnm_cli.core.morphology import covered_by_squares, dilated
from trnnm_cli.masks.detect.compression import BLOCK
from trnnm_cli.masks.detect.model import TOLERANCE, WHITE, Candidate, Scene, is_extreme, runs, subsampled
from trnnm_cli.masks.detect.ridges import long_ridges
from trnnm_cli.masks.finding import UNEVEN
from trnnm_cli.masks.voids import BORDER_DEPTH

SHORTEST_BAR = 48  # pixels; shorter flat pieces, such as the strokes of letters, are no sign of damage
SMALLEST_PANE = 64  # pixels on a side of a picture in a collage
UNRELATED = 1.7  # Two pictures differ this many times as much as two lines of one that are as far apart.
BACKGROUNDS = 2
"""The flat part of a drawing has about this many levels. Compression flattens a photo to many more."""
RULE, BAR, STROKE = 0.4, 0.21, -0.1
"""These values of `_untidiness` allow a figure two thin rules or four bars, and more if it has lettering."""
SIBLINGS = 0.0115  # Most scenes have less than this share of their pixels on long ridges.
FLAT_BONUS = 2.2  # Flat lines get about this many times the score of other lines that are as clear.
MOST_DOUBT = 3.5  # From this score on, a line is damage in any scene.
FEWEST_BARS = 6  # in a fence; fewer lines may be evenly spaced by chance


def reject_graphics(scene: Scene, candidates: list[Candidate]) -> list[Candidate]:
    """Drops the lines and blocks that are plainly content, and gives doubtful ones a `skip_reason`."""
    if not candidates:
        return []
    dead = [one for one in candidates if one.kind == "dead line"]
    on_paper = _is_framed(scene.grey) or _is_page(scene, dead)
    if on_paper or is_drawing(scene.grey) or (not scene.compressed and _is_shaded(scene.grey)):
        lines = [one for one in dead if scene.is_crossed_by(one)]
        candidates = [
            one if one.exact and not on_paper else replace(one, skip_reason="like a rule in a drawing")
            for one in lines
            if one.exact or not on_paper
        ]
    judged = []
    for vertical in False, True:
        view = scene.transposed if vertical else scene
        rows = [row.transposed() if vertical else row for row in candidates if row.vertical == vertical]
        if _are_gutters(view, rows):
            return [replace(one, skip_reason="like a gutter between pictures") for one in candidates]
        if _is_fence(view, rows):
            rows = [replace(row, skip_reason="evenly spaced, like a fence") for row in rows]
        elif _are_uneven(view, rows):
            rows = [replace(row, skip_reason=UNEVEN) if row.kind == "bad line" else row for row in rows]
        judged += [row.transposed() if vertical else row for row in _without_margins(view, rows)]
    return _skip_tidy_pieces(scene, judged)


def among_siblings(scene: Scene, candidates: list[Candidate], threshold: float) -> list[Candidate]:
    """Leaves the lines that are not exactly flat if the scene has many like them, as a façade has.

    The more of the remaining picture lies on long ridges at any angle, the higher the best score must be.
    """
    own = [one for one in candidates if not one.skip_reason]
    if any(one.exact for one in own) or not any(one.kind in ("bad line", "scan gaps") for one in own):
        return candidates
    best = max(one.score / (FLAT_BONUS if one.kind == "dead line" else 1) for one in own) / threshold
    # A line in a scene is lighter or darker than its sides all along, unlike noise or a shifted row.
    if best >= MOST_DOUBT or abs(max(own, key=lambda one: one.score).sign) < 0.5:
        return candidates
    rest, floor = ~dilated(scene.found_pixels, 3), scene.noise_floor + TOLERANCE
    ridges = [long_ridges(sign * scene.grey, 4, floor, 16, np.where(rest, 1, -1)) > 10 for sign in (1, -1)]
    if np.count_nonzero(np.any(ridges, axis=0) & rest) <= best * SIBLINGS * np.count_nonzero(rest):
        return candidates
    return [
        replace(one, skip_reason="like the scene's own lines") if not one.skip_reason else one
        for one in candidates
    ]


def is_drawing(grey: Array) -> bool:
    """Tells whether the picture is largely flat, like a chart or an icon, where short lines are content."""
    levels, others = subsampled(grey[:-5, :-7]), subsampled(grey[5:, 7:])
    same = levels == others
    if not same.size:
        return False
    informative = ~same.all(axis=1)[:, None] & ~same.all(axis=0)  # leaves out margins and wide gaps
    counts = np.sort(np.unique(levels[same & informative], return_counts=True)[1])
    return bool(counts[-BACKGROUNDS:].sum() >= 0.3 * np.count_nonzero(informative))


def _is_shaded(grey: Array) -> bool:
    """Tells whether much of the picture repeats exactly along its rows, as the panels of a screenshot do."""
    levels = subsampled(grey[:, :-7])
    same = (levels == subsampled(grey[:, 7:])) & (levels == subsampled(grey[:, 1:-6]))
    same = same[~same.all(axis=1)][:, ~same.all(axis=0)]
    return bool(same.size and same.mean() > 0.3)


def _is_framed(grey: Array) -> bool:
    """Tells whether the picture has a white border all round, as a figure on paper has."""
    border = np.concatenate([grey[0], grey[-1], grey[:, 0], grey[:, -1]])
    return bool(np.mean(border > WHITE - TOLERANCE / 2) > 0.95)


def _is_page(scene: Scene, candidates: list[Candidate]) -> bool:
    """Tells whether the picture, apart from the candidates, shows thin dark strokes on light paper."""
    lines = scene.pixels_of(candidates)
    sample = subsampled(scene.grey)[~subsampled(lines)]
    if not sample.size:
        return False
    ink, paper = np.percentile(sample, (2, 90))
    if paper < 190 or paper - ink < 100 or np.mean(sample >= paper - 1.5 * TOLERANCE) < 0.35:
        return False
    marks = (scene.grey < paper - 3 * TOLERANCE) & ~lines
    solid = covered_by_squares(marks | lines, BLOCK + 1) & marks
    return bool(np.count_nonzero(solid) < 0.25 * np.count_nonzero(marks))


def _are_gutters(scene: Scene, rows: list[Candidate]) -> bool:
    """Tells whether flat bands part the picture into unrelated panes. Panes of equal size may differ less."""
    height = scene.shape[0]
    flat = [row for row in rows if row.value is not None and _lost_channels(scene, row) == len(scene.planes)]
    bands = sorted({(row.top, row.bottom) for row in flat if scene.is_crossed_by(row)})
    inner = [(top, bottom) for top, bottom in bands if top > 0 and bottom < height]
    first = max((bottom for top, bottom in bands if top == 0), default=0)
    last = min((top for top, bottom in bands if bottom == height), default=height)
    panes = np.diff([first, *np.ravel(inner), last])[::2]
    if len(panes) < 2 or panes.min() < SMALLEST_PANE:
        return False
    from scipy import ndimage

    def mismatch(top: int, bottom: int) -> float:
        """Compares the change of colour across a band with that over the same distance within the panes."""
        lines = scene.planes[:, np.clip(top - 1 + (bottom - top + 1) * np.arange(-1, 3), 0, height - 1)]
        steps = np.abs(ndimage.uniform_filter1d(np.diff(lines, axis=1), BLOCK)).mean(axis=0)
        above, across, below = np.log1p(steps).mean(axis=1)
        return float(across - (above + below) / 2)

    unlike = np.exp(np.mean([mismatch(*band) for band in inner]))
    if np.ptp(panes) <= 2:
        return bool(unlike > UNRELATED ** (1 / len(inner)))
    return bool(unlike > UNRELATED and np.diff(inner).min() > 1)


def _is_fence(scene: Scene, rows: list[Candidate]) -> bool:
    """Tells whether the rows are evenly spaced bars. A sensor's periodic faults are thin, black or white."""
    rows = [row for row in rows if not row.exact and 2 * row.length > scene.shape[1]]
    dead = [row for row in rows if row.kind == "dead line" and scene.is_crossed_by(row)]
    if 2 * sum(is_extreme(row.value) for row in dead) > len(rows):
        return False
    covered = np.zeros(scene.shape[0], bool)
    for row in rows:
        covered[row.top : row.bottom] = True
    bars = np.array(runs(covered))
    if len(bars) < FEWEST_BARS or np.diff(bars).mean() < 1.75:
        return False
    spacing = np.diff(bars.mean(axis=1))
    return bool(np.quantile(np.abs(np.diff(spacing)), 0.7) < 0.15 * np.median(spacing))


def _are_uneven(scene: Scene, rows: list[Candidate]) -> bool:
    """Tells whether many lines only have a small offset in brightness, and so still show the scene."""
    rows = [row for row in rows if row.kind == "bad line" and row.top > 0]
    rows = [row for row in rows if not is_extreme(row.value or WHITE / 2)]
    if len(rows) < FEWEST_BARS:
        return False
    pairs = [scene.grey[[row.top - 1, (row.top + row.bottom) // 2], row.left : row.right] for row in rows]
    own = np.array([np.ptp(np.quantile(line, (0.25, 0.75))) for _, line in pairs])
    offsets = [line - beside for beside, line in pairs]
    low, middle, high = np.array([np.quantile(offset, (0.25, 0.5, 0.75)) for offset in offsets]).T
    is_offset = (np.abs(middle) < 3 * TOLERANCE) & (high - low < np.minimum(np.abs(middle), own))
    return bool(is_offset.mean() > 0.7)


def _without_margins(scene: Scene, rows: list[Candidate]) -> list[Candidate]:
    """Rejects bands along the edge as letterbox bars, unless they match inner ones or lost only a colour."""
    covered = np.zeros(scene.shape[0], bool)
    for row in rows:
        covered[row.top : row.bottom] |= scene.is_crossed_by(row)
    inside = ~(np.minimum.accumulate(covered) | np.minimum.accumulate(covered[::-1])[::-1])
    margins = [row for row in rows if scene.is_margin(row) or not inside[row.top]]
    kept = [row for row in rows if not scene.is_margin(row) and inside[row.top]]
    tops, bottoms = (
        [row.thickness for row in margins if (2 * row.top < len(inside)) == side] for side in (True, False)
    )
    facing = bool(tops and bottoms and abs(max(tops) - max(bottoms)) <= 2)
    inner = [row for row in kept if not row.skip_reason]
    for margin in margins:
        lost = _lost_channels(scene, margin)
        like = [
            row.thickness
            for row in inner
            if (_same_value(row, margin) or margin.thickness == 1) and _lost_channels(scene, row) <= lost
        ]
        deepest = 2 * max(like, default=-1) + 2
        keeps_a_channel = (
            lost < len(scene.planes)
            and (margin.exact or scene.is_crossed_by(margin))
            and scene.planes[margin.box][:, 0].std(axis=1).max() > TOLERANCE / 2
            and margin.thickness > 1
            and margin.length >= 2 * SHORTEST_BAR
        )
        if keeps_a_channel or margin.thickness <= (min(deepest, BORDER_DEPTH) if facing else deepest):
            kept.append(margin)
        elif not facing and margin.thickness > BLOCK and scene.is_crossed_by(margin):
            kept.append(replace(margin, skip_reason="along the edge, like a margin"))
    return kept


def _lost_channels(scene: Scene, row: Candidate) -> int:
    """Counts the channels in which the row no longer shows the scene."""
    if row.samples is None or row.kind != "dead line":
        return len(scene.planes)
    return int(row.samples.any(axis=(1, 2)).sum())


def _skip_tidy_pieces(scene: Scene, candidates: list[Candidate]) -> list[Candidate]:
    """Skips flat pieces of one value, unless there are more of them than a figure would have."""
    flat = [one for one in candidates if one.value is not None and not one.skip_reason]
    kept = [one for one in candidates if one.value is None or one.skip_reason]
    tidy = []
    while flat:
        group = [candidate for candidate in flat if _same_value(candidate, flat[0])]
        flat = [candidate for candidate in flat if not _same_value(candidate, group[0])]
        if any(map(scene.is_crossed_by, group)) or _total_untidiness(scene, group) >= 1:
            kept += group
        else:
            tidy += [candidate for candidate in group if _untidiness(scene, candidate) > 0]
    # A tidy piece is damage after all if other damage has its direction and thickness.
    others = Counter((one.vertical, one.thickness) for one in kept if not one.skip_reason)
    return kept + [
        bar
        if others[bar.vertical, bar.thickness] > 1
        else replace(bar, skip_reason="alone and tidy, like a scale bar or a label")
        for bar in tidy
    ]


def _total_untidiness(scene: Scene, pieces: list[Candidate]) -> float:
    """Sums the pieces' untidiness. Pieces that touch, such as a letter's strokes, count as their mean."""
    from scipy import ndimage

    labels, _ = ndimage.label(scene.mask_of(replace(piece, samples=None) for piece in pieces)[0])
    shapes = defaultdict(list)
    for piece in pieces:
        shapes[labels[piece.top, piece.left]].append((_untidiness(scene, piece), piece.length))
    return float(
        sum(np.average(values, weights=lengths) for values, lengths in map(np.transpose, shapes.values()))
    )


def _untidiness(scene: Scene, candidate: Candidate) -> float:
    """Rates how unlikely it is that a flat piece was drawn on purpose. A total of 1 counts as damage."""
    height, width = scene.shape
    ends = (candidate.top == 0, candidate.bottom == height), (candidate.left == 0, candidate.right == width)
    is_block = candidate.is_block and candidate.top % BLOCK == candidate.left % BLOCK == 0
    if candidate.length < max(SHORTEST_BAR, 2 * candidate.thickness) and not candidate.is_block:
        return STROKE
    in_some_colours = _lost_channels(scene, candidate) < len(scene.planes)
    runs_off = (
        any(ends[not candidate.vertical])
        and not any(ends[candidate.vertical])
        and candidate.thickness <= 2 * BLOCK
    )
    changes = [np.abs(frame[candidate.box[1:]] - scene.grey[candidate.box[1:]]) for frame in scene.neighbours]
    is_transient = min(map(np.median, changes), default=0) > TOLERANCE
    if changes and not is_transient and not (candidate.thickness <= 2 and is_extreme(candidate.value)):
        runs_off = False  # A progress bar starts at the edge too.
    if in_some_colours or runs_off or (is_transient and (is_block or candidate.thickness <= 3)):
        return 1
    if is_block or candidate.thickness <= 2:
        return RULE
    # The stroke of a letter joins other strokes of the same level.
    alike = np.abs(scene.grey[candidate.surroundings] - candidate.value) < TOLERANCE / 2
    beyond = np.count_nonzero(alike) - candidate.length * candidate.thickness
    return STROKE if beyond > candidate.length / 10 and candidate.length < 4 * SHORTEST_BAR else BAR


def _same_value(one: Candidate, other: Candidate) -> bool:
    return one.value is not None and other.value is not None and abs(one.value - other.value) <= TOLERANCE
