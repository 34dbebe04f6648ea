"""Suspects in the words of a summary and a report."""

from collections import defaultdict

import numpy as np

from trnnm_cli.masks.detect.model import Candidate
from trnnm_cli.masks.finding import Site


def counts_of(damage: list[Candidate]) -> dict[str, int]:
    """As `Finding.counts`. Lines are counted one by one, however they are grouped."""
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
    return tuple(
        dict.fromkeys(Site(_kind(one), _box(one), one.skip_reason) for one in _outermost(candidates))
    )


def _outermost(candidates: list[Candidate]) -> list[Candidate]:
    """Without the dead stretches of lines that are bad all along, which would count twice."""
    bad = [one for one in candidates if one.kind == "bad line" and not one.skip_reason]
    return [
        one for one in candidates if one.kind != "dead line" or not any(line.contains(one) for line in bad)
    ]


def _kind(candidate: Candidate) -> str:
    if (
        candidate.kind == "dead line"
        and candidate.is_block
        and candidate.length <= 4 * candidate.thickness <= 128
    ):
        return "lost block"
    return candidate.kind.replace("line", "column" if candidate.vertical else "row")


def _box(candidate: Candidate) -> tuple[int, int, int, int]:
    return candidate.left, candidate.top, candidate.right - candidate.left, candidate.bottom - candidate.top
