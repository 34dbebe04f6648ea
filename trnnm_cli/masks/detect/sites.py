"""Turns candidates into the counts of the summary and the entries of the report."""

from collections import defaultdict

import numpy as np

from trnnm_cli.masks.detect.model import Candidate
from trnnm_cli.masks.finding import Site, sites_in


def counts_of(damage: list[Candidate]) -> dict[str, int]:
    """Returns `Finding.counts` for the damage. A band of several lines counts as that many lines."""
    things: dict[str, set[object]] = defaultdict(set)
    counts = {}
    for candidate in _outermost(damage):
        kind = _kind(candidate)
        if candidate.kind.endswith(" line") and kind != "lost block":
            row = candidate.transposed() if candidate.vertical else candidate
            is_taken = True if row.samples is None else row.samples.any(axis=(0, 2))
            things[kind].update(row.top + np.flatnonzero(np.broadcast_to(is_taken, row.thickness)))
        elif candidate.kind == "scan gaps":
            counts["slanted scan gaps"] = 0
        elif candidate.kind == "specks" and candidate.samples is not None:
            counts["speck pixel"] = counts.get("speck pixel", 0) + int(candidate.samples.any(axis=0).sum())
        else:
            things[kind].add(_box(candidate))
    return counts | {kind: len(members) for kind, members in things.items()}


def sites_of(candidates: list[Candidate]) -> tuple[Site, ...]:
    sites: list[Site] = []
    for one in _outermost(candidates):
        if one.kind == "specks" and one.samples is not None:  # They come as one candidate, which is cheaper.
            boxes = (site.box for site in sites_in(one.kind, np.moveaxis(one.samples, 0, 2)))
            sites += (Site(one.kind, (x + one.left, y + one.top, w, h)) for x, y, w, h in boxes)
        else:
            sites.append(Site(_kind(one), _box(one), one.skip_reason))
    return tuple(dict.fromkeys(sites))


def _outermost(candidates: list[Candidate]) -> list[Candidate]:
    """Drops dead runs that lie within a longer bad line, since they would count twice."""
    bad = [one for one in candidates if one.kind == "bad line" and not one.skip_reason]
    return [one for one in candidates if one.kind != "dead line" or not any(b.contains(one) for b in bad)]


def _kind(candidate: Candidate) -> str:
    is_compact = candidate.length <= 4 * candidate.thickness <= 128
    if candidate.kind == "dead line" and candidate.is_block and is_compact:
        return "lost block"
    return candidate.kind.replace("line", "column" if candidate.vertical else "row")


def _box(candidate: Candidate) -> tuple[int, int, int, int]:
    return candidate.left, candidate.top, candidate.right - candidate.left, candidate.bottom - candidate.top
