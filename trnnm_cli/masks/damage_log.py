"""Tells what was found: the report's list of damage, the summary's sentence, and the warnings."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trnnm_cli.core.blocks import Block
from trnnm_cli.core.frames import Gaps, Mask, SampleFormat, share_of
from trnnm_cli.core.morphology import any_channel, upsampled
from trnnm_cli.errors import InputError
from trnnm_cli.masks.finding import (
    MOST_SITES,
    NOTHING,
    TOO_WIDE,
    UNEVEN,
    Finding,
    FindingSummary,
    Site,
    sites_in,
)
from trnnm_cli.masks.options import MaskOptions
from trnnm_cli.masks.seams import joined_sites, site_in_core
from trnnm_cli.masks.voids import WIDEST_GAP

PROTECTED = "protected"
NAMED = 3
"""A warning spells out this many places."""
SUSPICIOUS_SHARE = 0.9
MUCH_LIGHT = 0.05


@dataclass(frozen=True)
class FrameDamage:
    """What was found in one frame, or in the core of one block of it. Places are in the whole picture."""

    counts: dict[str, int]
    sites: tuple[Site, ...]
    """A site has a `skip_reason` if it is left as it is."""
    missing_share: float
    pixels: int
    inexact: bool
    has_specks: bool
    has_wide_holes: bool
    light_share: float

    @classmethod
    def of_blocks(cls, blocks: list[tuple[Block, "FrameDamage"]]) -> "FrameDamage":
        """Adds up the blocks of one frame. Damage that crosses several of them is listed once."""
        parts = [damage for _, damage in blocks]
        sites = [site for site, _ in joined_sites([(block, damage.sites) for block, damage in blocks])]
        counts: Counter[str] = Counter()
        for part in parts:
            counts.update(part.counts)
        for noun in [noun for noun, count in counts.items() if count and not noun.endswith("pixel")]:
            counts[noun] = _count(
                noun, [site for site in sites if site.kind == noun and not site.skip_reason]
            )
            if not counts[noun]:
                del counts[noun]
        pixels = sum(part.pixels for part in parts)
        return cls(
            dict(counts),
            tuple(sites),
            sum(part.missing_share * part.pixels for part in parts) / pixels,
            pixels,
            any(part.inexact for part in parts),
            any(part.has_specks for part in parts),
            any(part.has_wide_holes for part in parts),
            sum(part.light_share * part.pixels for part in parts) / pixels,
        )


def _count(noun: str, sites: list[Site]) -> int:
    """Counts lines one by one, however they are grouped, and other damage by its sites."""
    if not noun.endswith(("row", "column")):
        return len(sites)
    axis = noun.endswith("column")
    spans = (site.area[axis] for site in sites)
    return len({line for span in spans for line in range(span.start, span.stop)})


class SiteLister:
    """Describes the findings of each frame of a picture or clip, or of one block's core."""

    def __init__(self, sample_format: SampleFormat, block: Block | None) -> None:
        self._sample_format, self._block = sample_format, block
        self._listed: set[Site] = set()

    def damage(self, findings: list[Finding], gaps: Gaps, too_wide: Mask, outside: Mask) -> FrameDamage:
        """`outside` marks the pixels that --within leaves out."""
        size, missing = gaps.missing[0].shape[:2], gaps.missing[0]
        core = self._block.inner() if self._block else np.s_[:, :]

        def pixels(mask: Mask) -> Mask:
            return np.broadcast_to(any_channel(mask), (*size, 1))

        counts, sites = dict[str, int](), list[Site]()
        for finding in findings:
            if len(gaps.missing) > 1 and finding.holes.shape[2] > 1:  # Chroma may be missing on its own.
                chroma = any_channel(gaps.missing[1])
                missing = missing | upsampled(chroma, size, self._sample_format.chroma_grid)
            counts |= finding.counts
            if self._block or outside.any():
                count = int(np.count_nonzero(pixels(finding.holes & ~outside)[core]))
                counts |= {noun: count for noun in finding.counts if noun.endswith("pixel")}
                counts = counts if count else {noun: counts[noun] for noun in counts.keys() - finding.counts}
            own = finding.sites
            if finding.kind and len(self._listed) < MOST_SITES:  # Labelling is slow, and the list has an end.
                own = sites_in(finding.kind, pixels(finding.holes & ~too_wide))
                self._listed.update(own)
            sites += own
        sites += sites_in("no data", pixels(too_wide), TOO_WIDE) if too_wide.any() else ()
        sites = [_with_outcome(site, missing) for site in sites if not pixels(outside)[site.area].all()]
        if block := self._block:
            sites = list(filter(None, (site_in_core(site, block) for site in sites)))
        return FrameDamage(
            counts,
            tuple(sites),
            share_of(gaps.missing[0][core]),
            gaps.missing[0][core][..., 0].size,
            any(finding.inexact for finding in findings),
            any(finding.has_specks for finding in findings),
            bool(too_wide.any() and pixels(too_wide)[core].any()),
            max((finding.light_share for finding in findings), default=0),
        )


def _with_outcome(site: Site, missing: Mask) -> Site:
    """The final mask has the last word, since other masks may fill a site or protect it."""
    filled = missing[site.area]
    is_repaired = filled.any(axis=2).all() if site.skip_reason else filled.any()
    return replace(site, skip_reason=None if is_repaired else site.skip_reason or PROTECTED)


class DamageLog:
    """Collects the damage of all frames in order. Each site is listed once, with the frames that have it."""

    def __init__(self, options: MaskOptions, sample_format: SampleFormat) -> None:
        self._options, self._sample_format = options, sample_format
        self._repaired: dict[Site, list[list[int]]] = {}
        self._left: dict[Site, list[list[int]]] = {}
        self._summary = FindingSummary(
            hint_at_fringes=sample_format.colour in ("rgb", "yuv") and not options.fringes
        )
        self.frames = self._masked_frames = 0
        self._has_wide_holes = self._has_specks = self.is_series = False
        self._missing_shares = self._light_share = 0.0

    def add(self, damage: FrameDamage) -> None:
        frame, self.frames = self.frames, self.frames + 1
        self._summary.add(Finding(NOTHING, damage.counts, inexact=damage.inexact))
        self._has_wide_holes |= damage.has_wide_holes
        self._has_specks |= damage.has_specks
        self._light_share = max(self._light_share, damage.light_share)
        self._masked_frames += self._options.applies_to(frame)
        self._missing_shares += damage.missing_share
        for site in damage.sites:
            log = self._left if site.skip_reason else self._repaired
            if site in log and log[site][-1][1] >= frame - 1:
                log[site][-1][1] = frame
            elif site in log or len(log) < MOST_SITES:
                log.setdefault(site, []).append([frame, frame])

    def check_frames(self) -> None:
        """Raises InputError if --frames names none of the frames that were added."""
        if not self._masked_frames:
            first = min(first for first, _ in self._options.frame_ranges())
            raise InputError(
                f"--frames begins at {first}, but {self._length}; count them from 0 to {self.frames - 1}"
            )

    @property
    def found(self) -> str | None:
        """The findings in one sentence, or None if there are none."""
        sentence = self._summary.sentence()
        return f"{sentence[:-1]}; {self._left_alone()}." if sentence and self._has_wide_holes else sentence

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

    def warnings(self, *, expects_gaps: bool = True) -> Iterator[str]:
        options = self._options
        if options.frames and (last := max(last for _, last in options.frame_ranges())) >= self.frames:
            yield f"--frames goes on to {last}, but {self._length}, counted from 0"
        yield from self._about_the_amount(expects_gaps)
        by_reason = defaultdict(list)
        for site in self._left:
            if site.skip_reason not in (PROTECTED, TOO_WIDE) and (expects_gaps or site.skip_reason != UNEVEN):
                by_reason[site.skip_reason].append(site)
        yield from (self._warning(sites, may_destripe=expects_gaps) for sites in by_reason.values())
        if self._light_share > MUCH_LIGHT:
            yield (
                f"the specks hold {self._light_share:.0%} of the picture's light; if they are its subject, "
                "such as stars or diffraction spots, use --protect or --sensitivity low"
            )
        if self._has_specks and all(spec.kind != "specks" for spec in options.marking):
            yield "there seem to be hot pixels or impulse noise, which --add-mask specks repairs"

    @property
    def _length(self) -> str:
        return f"the input has {self.frames} frame{'s' * (self.frames != 1)}"

    def _left_alone(self) -> str:
        if self.is_series and not self._options.max_gap:
            return "what no date observes, such as land, stays empty"
        holes = [site for site in self._left if site.skip_reason == TOO_WIDE]
        place = f", the largest within {_mask_for(max(holes, key=_area))}" if holes else ""
        if self._options.max_gap:
            return f"holes wider than {self._options.max_gap} pixels are left alone{place}"
        return (
            f"an empty border and holes wider than {WIDEST_GAP} pixels are left alone (see --max-gap){place}"
        )

    def _about_the_amount(self, expects_gaps: bool) -> list[str]:
        """Warns if nearly everything is marked, or nothing is."""
        options, missing_share = self._options, self._missing_shares / max(self._masked_frames, 1)
        if missing_share > SUSPICIOUS_SHARE and options.kind not in ("auto", "stripes", "pixels"):
            remedy = "leave out" if options.invert_mask else "add"
            return [
                f"the mask marks {missing_share:.1%} of the samples as missing; "
                f"if it marks the ones to keep, {remedy} --invert-mask"
            ]
        if missing_share > 0:
            return []
        if self._has_wide_holes:
            return [f"nothing was filled: {self._left_alone()}"]
        if options.kind in ("auto", "nodata") and not expects_gaps:
            return []
        if options.kind == "auto":
            return [
                f"found no {'sure ' * bool(self._left)}gaps, so the samples are unchanged; "
                "name them with --mask rows:10-12, columns:7, value:0, alpha or a mask file"
            ]
        if options.kind in ("specks", "strokes"):
            is_high = options.sensitivity == "high"
            remedy = "paint them in a mask file" if is_high else "--sensitivity high finds fainter ones"
            if options.kind == "strokes" and not options.within:
                remedy = "point to lettering and other short or faint marks with --within box:X,Y,W,H"
            return [f"found no {options.kind}, so the samples are unchanged; {remedy}"]
        if options.kind == "value" and self._sample_format.colour == "yuv":
            return ["no pixel has that value; video is matched as Y or Y,U,V, where black is usually 16"]
        if options.kind == "nodata":
            return ["found no nodata or NaN samples, so nothing changes; try --mask auto or value:0"]
        return ["the mask marks nothing as missing, so the samples are unchanged"]

    def _warning(self, sites: list[Site], *, may_destripe: bool) -> str:
        sites = sorted(sites, key=_area, reverse=True)
        first, them = sites[0], "it" if len(sites) == 1 else "them"
        kind = first.kind if all(site.kind == first.kind for site in sites) else "fault"
        what = f"a possible {kind}" if len(sites) == 1 else f"{len(sites):,} possible {kind}s"
        if self.frames > 1:
            ranges = [frames for site in sites for frames in self._left[site]]
            start, end = min(frames[0] for frames in ranges), max(frames[1] for frames in ranges)
            what += f" in frame {start}" if start == end else f" within frames {start}-{end}"
        options = " ".join(f"--add-mask {_mask_for(site)}" for site in sites[:NAMED])
        remedy = f"{options} fills {them}"
        if len(sites) > NAMED:
            remedy = f"{options} fills the largest, and the report lists the rest"
        if first.skip_reason == UNEVEN and may_destripe:
            remedy = f"--destripe evens them out, or {remedy}"
        return f"left {what} alone ({first.skip_reason}); {remedy}"


def _area(site: Site) -> int:
    return site.box[2] * site.box[3]


def _mask_for(site: Site) -> str:
    return f"box:{','.join(map(str, site.box))}"
