"""Joins the pieces of damage that lie on both sides of the seams between blocks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trnnm_cli.core.blocks import Block
from trnnm_cli.masks.finding import Site


def site_in_core(site: Site, block: Block) -> Site | None:
    """Crops a site of the block's window to its core, and gives its place in the whole picture."""
    (top, bottom), (left, right) = (
        (max(span.start + window.start, core.start), min(span.stop + window.start, core.stop))
        for span, window, core in zip(site.area, block.window, block.core, strict=True)
    )
    is_inside = left < right and top < bottom
    return replace(site, box=(left, top, right - left, bottom - top)) if is_inside else None


def joined_sites(blocks: Sequence[tuple[Block, Sequence[Site]]]) -> list[tuple[Site, list[Site]]]:
    """Joins the sites of one kind that touch across a seam. Returns each joined site with its pieces.

    A joined site is left alone only if all of its pieces are.
    """
    from scipy.cluster.hierarchy import DisjointSet

    pieces = [(number, site) for number, (_, sites) in enumerate(blocks) for site in sites]
    groups = DisjointSet(range(len(pieces)))
    on_seams = np.flatnonzero([_touches_edge(site, blocks[number][0]) for number, site in pieces])
    boxes = np.array([pieces[index][1].box for index in on_seams]).reshape(-1, 4)
    starts, stops = boxes[:, :2], boxes[:, :2] + boxes[:, 2:]
    for index, start, stop in zip(on_seams, starts, stops, strict=True):
        for other in on_seams[((starts <= stop) & (stops >= start)).all(1)]:
            (number, site), (other_number, other_site) = pieces[index], pieces[other]
            if number != other_number and site.kind == other_site.kind:
                groups.merge(index, other)
    members = ([pieces[index][1] for index in sorted(group)] for group in groups.subsets())
    return [(_around(sites), sites) for sites in members]


def _touches_edge(site: Site, block: Block) -> bool:
    pairs = zip(site.area, block.core, strict=True)
    return any(span.start == core.start or span.stop == core.stop for span, core in pairs)


def _around(sites: list[Site]) -> Site:
    left, top = (min(site.box[axis] for site in sites) for axis in (0, 1))
    right, bottom = (max(site.box[axis] + site.box[axis + 2] for site in sites) for axis in (0, 1))
    skip_reason = sites[0].skip_reason if all(site.skip_reason for site in sites) else None
    return Site(sites[0].kind, (left, top, right - left, bottom - top), skip_reason)
