"""The gaps of a picture that is seen only block by block."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from trnnm_cli.core.blocks import Block
from trnnm_cli.core.frames import Frame, Gaps, Mask, MaskedFrame, SampleFormat
from trnnm_cli.core.morphology import any_channel
from trnnm_cli.masks.finder import GapFinder, placed_mask
from trnnm_cli.masks.finding import NOTHING, Finding, FindingSummary, Site
from trnnm_cli.masks.mask_file import LargeMask
from trnnm_cli.masks.options import MaskOptions, MaskSpec
from trnnm_cli.masks.voids import Perimeter, empty_areas


class BlockFinder(GapFinder):
    """Call `mark_block` for each block, and then `conclude`. Places are those of the whole picture."""

    def __init__(
        self,
        options: MaskOptions,
        sample_format: SampleFormat,
        perimeter: Perimeter,
        large_masks: Mapping[str, LargeMask] | None = None,
        *,
        declares_gaps: bool = False,
    ) -> None:
        """If the picture `declares_gaps`, `auto` searches no block, just as it would not search the whole."""
        self._declares_gaps = declares_gaps
        super().__init__(options, sample_format)
        self._perimeter, self._large_masks = perimeter, large_masks or {}
        self.warnings += (text for mask in self._large_masks.values() for text in mask.warnings)
        self._counts: dict[int, Counter[str]] = {}

    def mark_block(self, frames: Iterable[Frame], block: Block) -> Iterator[MaskedFrame]:
        """For the frames of the block's window."""
        self._block = block
        return self._marks(frames)

    def conclude(self) -> None:
        self._summary = FindingSummary(hint_at_fringes=False)
        for counts in self._counts.values():
            self._summary.add(Finding(NOTHING, dict(counts)))
        super().conclude()

    def _findings(self, spec: MaskSpec, frames: Iterator[Frame]) -> Iterator[Finding]:
        if spec.kind == "auto" and self._declares_gaps:
            spec = MaskSpec("nodata")
        if spec.kind != "file":
            return super()._findings(spec, frames)
        invert, mask = self._options.invert_mask and spec.flag == "--mask", self._large_masks[spec.text]
        return (Finding(mask.within(self._block.window, frame, invert=invert)) for frame in frames)

    def _find(self, spec: MaskSpec, frame: Frame, index: int) -> Finding:
        if spec.kind in ("rows", "columns", "box"):
            return Finding(placed_mask(spec, self._block.size, self._block.window))
        return super()._find(spec, frame, index)

    def _too_wide(self, holes: Mask, frame: Frame, finding: Finding) -> Mask:
        if finding.kind == "lost frame":  # Only the window is empty.
            return holes
        if not (finding.empty and holes.any()):
            return super()._too_wide(holes, frame, finding)
        holes = np.broadcast_to(holes, (*frame[0].shape[:2], holes.shape[2]))
        return empty_areas(holes, self._options.max_gap, self._perimeter.within(self._block))

    def _note(self, index: int, findings: list[Finding], gaps: Gaps, too_wide: Mask) -> None:
        """Keeps to the core. Pixels add up over the blocks; lines, which cross several, are not counted."""
        core, size = self._block.inner(), gaps.missing[0].shape[:2]

        def cut(mask: Mask) -> Mask:
            return np.broadcast_to(mask, (*size, mask.shape[2]))[core]

        counts, inside = self._counts.setdefault(index, Counter()), []
        for finding in findings:
            holes = cut(finding.holes)
            for noun in finding.counts if holes.any() else ():
                if finding.kind == "lost frame" or (noun.endswith("pixel") and not finding.sites):
                    counts[noun if noun.endswith("pixel") else "no-data pixel"] += int(
                        any_channel(holes).sum()
                    )
                else:
                    counts.setdefault(f"{noun.removesuffix('s')}s", 0)
            sites = filter(None, (_clipped(site, self._block) for site in finding.sites))
            inside.append(replace(finding, holes=holes, sites=tuple(sites)))
        self._log.origin = self._block.core[1].start, self._block.core[0].start
        super()._note(index, inside, Gaps((cut(gaps.missing[0]),), ()), cut(too_wide))


def _clipped(site: Site, block: Block) -> Site | None:
    """A site of the window as one of the core."""
    (x, y, width, height), (rows, columns) = site.box, block.inner()
    left, right = (min(max(edge, columns.start), columns.stop) - columns.start for edge in (x, x + width))
    top, bottom = (min(max(edge, rows.start), rows.stop) - rows.start for edge in (y, y + height))
    return (
        replace(site, box=(left, top, right - left, bottom - top)) if left < right and top < bottom else None
    )
