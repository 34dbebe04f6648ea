"""Searches a large raster: each block proposes damage, and the lines that cross blocks are judged once.

A block cannot tell a line that runs out of its window from one that runs out of the picture. But only the
second is sure to be damage: a line that ends inside the picture may be a scale bar.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trnnm_cli.core.blocks import Block
from trnnm_cli.core.frames import PackedMask
from trnnm_cli.masks.detect.false_positives import BAR, RULE
from trnnm_cli.masks.finding import NOTHING, Finding, Site
from trnnm_cli.masks.seams import joined_sites, site_in_core

_LIKE_A_SCALE_BAR = "alone and tidy, like a scale bar or a label"


@dataclass(frozen=True)
class Proposal:
    """What the search of one block found in one frame, with its masks compressed."""

    block: Block
    finding: Finding
    holes: PackedMask
    unusable: PackedMask
    verdicts: tuple[Site, ...] = ()
    """The lines that cross several blocks, as they were judged for the whole picture."""

    def settled(self) -> Finding:
        """Returns the block's finding with the verdicts applied."""
        holes, sites = self.holes.unpacked(), self.finding.sites
        rows, columns = self.block.window
        height, width = rows.stop - rows.start, columns.stop - columns.start
        window = Block(np.s_[0:height, 0:width], np.s_[0:height, 0:width], (height, width))
        for line in self.verdicts:
            x, y, *extent = line.box
            moved = replace(line, box=(x - columns.start, y - rows.start, extent[0], extent[1]))
            if (piece := site_in_core(moved, window)) is None:
                continue
            holes = np.broadcast_to(holes, (height, width, holes.shape[2])).copy()
            if line.skip_reason or not holes[piece.area].any():
                holes[piece.area] = not line.skip_reason
            sites = tuple(
                replace(site, skip_reason=line.skip_reason) if _overlap(site, piece) else site
                for site in sites
            )
        return replace(self.finding, holes=holes, unusable=self.unusable.unpacked(), sites=sites)


def proposals(findings: Iterable[Finding], block: Block) -> list[Proposal]:
    """Compresses what the search found in each frame of a block's window."""
    return [
        Proposal(
            block,
            replace(one, holes=NOTHING, unusable=NOTHING),
            PackedMask(one.holes),
            PackedMask(one.unusable),
        )
        for one in findings
    ]


def judged(blocks: Sequence[Proposal]) -> list[Proposal]:
    """Takes the proposals of all blocks for one frame, and adds the verdicts on the lines that cross them."""
    pieces = [
        (one.block, list(filter(None, (site_in_core(site, one.block) for site in one.finding.sites))))
        for one in blocks
    ]
    lines = [pair for pair in joined_sites(pieces) if pair[0].kind in ("dead row", "dead column")]
    untidiness = sum(_untidiness(line, blocks[0].block.size) for line, _ in lines if not line.skip_reason)
    verdicts = tuple(
        line if untidiness >= 1 or line.skip_reason else replace(line, skip_reason=_LIKE_A_SCALE_BAR)
        for line, own in lines
        if len(own) > 1
    )
    return [replace(one, verdicts=verdicts) for one in blocks]


def _untidiness(line: Site, size: tuple[int, int]) -> float:
    """Scores a joined line as `false_positives` scores one in a whole picture. A sum of 1 shows damage."""
    along = line.kind == "dead row"
    if line.area[along].start == 0 or line.area[along].stop == size[along]:
        return 1
    return RULE if min(line.box[2:]) <= 2 else BAR


def _overlap(one: Site, other: Site) -> bool:
    pairs = zip(one.area, other.area, strict=True)
    return one.kind == other.kind and all(a.start < b.stop and b.start < a.stop for a, b in pairs)
