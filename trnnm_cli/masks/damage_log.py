"""The report's list of damage, and the warnings about what is left of it."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

from trnnm_cli.core.frames import Mask
from trnnm_cli.masks.finding import MOST_SITES, TOO_WIDE, UNEVEN, Site

PROTECTED = "protected"
NAMED = 3
"""Places that a warning spells out."""


class DamageLog:
    """Each site once, with the ranges of frames that have it."""

    def __init__(self) -> None:
        self._repaired: dict[Site, list[list[int]]] = {}
        self._left: dict[Site, list[list[int]]] = {}
        self._is_clip = False
        self.origin = 0, 0
        """Where in the picture the sites and masks that are added begin, as X and Y."""

    @property
    def is_full(self) -> bool:
        return len(self._repaired) >= MOST_SITES

    def add(self, frame: int, sites: tuple[Site, ...], missing: Mask) -> None:
        """`missing` is (H, W, C), and has the last word: other masks may fill a site, or protect it."""
        self._is_clip |= frame > 0
        for site in sites:
            x, y, width, height = site.box
            filled = missing[y : y + height, x : x + width]
            is_repaired = filled.any(axis=2).all() if site.skip_reason else filled.any()
            log = self._repaired if is_repaired else self._left
            box = x + self.origin[0], y + self.origin[1], width, height
            site = replace(site, box=box, skip_reason=None if is_repaired else site.skip_reason or PROTECTED)
            if site in log and log[site][-1][1] >= frame - 1:
                log[site][-1][1] = frame
            elif site in log or len(log) < MOST_SITES:
                log.setdefault(site, []).append([frame, frame])

    def entries(self) -> list[dict[str, Any]]:
        """What is left comes first, since it is what a reader has to act on."""
        return [
            {
                "kind": site.kind,
                "box": list(site.box),
                "frames": frames,
                "repaired": not site.skip_reason,
                "reason": site.skip_reason,
            }
            for site, frames in [*self._left.items(), *self._repaired.items()][:MOST_SITES]
        ]

    def widest(self) -> str | None:
        """The place of the largest hole that was too wide to fill."""
        holes = [site for site in self._left if site.skip_reason == TOO_WIDE]
        return _mask_for(max(holes, key=_area)) if holes else None

    def warnings(self) -> list[str]:
        """One for each reason why a search has spared something."""
        by_reason = defaultdict(list)
        for site in self._left:
            if site.skip_reason not in (PROTECTED, TOO_WIDE):
                by_reason[site.skip_reason].append(site)
        return [self._warning(sorted(sites, key=_area, reverse=True)) for sites in by_reason.values()]

    def _warning(self, sites: list[Site]) -> str:
        first, them = sites[0], "it" if len(sites) == 1 else "them"
        kind = first.kind if all(site.kind == first.kind for site in sites) else "fault"
        what = f"a possible {kind}" if len(sites) == 1 else f"{len(sites):,} possible {kind}s"
        if self._is_clip:
            ranges = [frames for site in sites for frames in self._left[site]]
            start, end = min(frames[0] for frames in ranges), max(frames[1] for frames in ranges)
            what += f" in frame {start}" if start == end else f" within frames {start}-{end}"
        options = " ".join(f"--add-mask {_mask_for(site)}" for site in sites[:NAMED])
        remedy = f"{options} fills {them}"
        if len(sites) > NAMED:
            remedy = f"{options} fills the largest, and the report lists the rest"
        if first.skip_reason == UNEVEN:
            remedy = f"--destripe evens them out, or {remedy}"
        return f"left {what} alone ({first.skip_reason}); {remedy}"


def _area(site: Site) -> int:
    return site.box[2] * site.box[3]


def _mask_for(site: Site) -> str:
    return f"box:{','.join(map(str, site.box))}"
