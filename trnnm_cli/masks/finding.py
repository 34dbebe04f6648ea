"""Describes the damage found in one frame, and sums up all frames in a sentence."""

from dataclasses import dataclass, field

import numpy as np

from trnnm_cli.core.frames import Mask
from trnnm_cli.core.morphology import any_channel
from trnnm_cli.masks.options import WITH_FRINGES

NOTHING = np.zeros((1, 1, 1), bool)
MOST_SITES = 1000  # entries in a report's list of damage, at most
TOO_WIDE = "too wide, or the scene's border"
"""Is the reason given for leaving holes that --max-gap would fill."""
UNEVEN = "only a little too bright or dark"
"""Is the reason given for leaving lines that need destriping rather than filling."""


@dataclass(frozen=True)
class Site:
    """Describes one piece of damage in one frame."""

    kind: str
    box: tuple[int, int, int, int]  # x, y, width and height
    skip_reason: str | None = None  # why it is not filled, if it is not

    @property
    def area(self) -> tuple[slice, slice]:
        x, y, width, height = self.box
        return slice(y, y + height), slice(x, x + width)


@dataclass(frozen=True)
class Finding:
    """Holds the holes of one frame, and what is known about them."""

    holes: Mask
    """Broadcasts to (height, width, channels), where the channels of all planes are counted in turn."""
    counts: dict[str, int] = field(default_factory=dict)
    """Counts the damage by a singular noun, such as "dead row". A plural with 0 is named, not counted."""
    empty: bool = False
    """The holes stand for "no data", so they may include a border that never held a picture."""
    make_opaque: bool = False
    """The holes are transparent, and are to be opaque once filled."""
    inexact: bool = False
    """Is set if compression has smeared the damage."""
    sites: tuple[Site, ...] = ()
    """Lists everything that a search found, whether it is to be filled or not."""
    unusable: Mask = field(default_factory=lambda: NOTHING)
    """Marks damage that is not filled, and that a fill must not use either. It broadcasts as `holes` does."""
    kind: str | None = None
    """Names the holes, if the file declares them and they have no `sites`."""
    has_specks: bool = False
    """Is set if the frame has impulse noise, which `holes` does not cover."""
    light_share: float = 0
    """Is the share of the frame's light that lies in the specks."""


def sites_in(kind: str, mask: Mask, skip_reason: str | None = None) -> tuple[Site, ...]:
    """Returns a site for each connected part of an (H, W, C) mask."""
    if not mask.any():
        return ()
    from scipy import ndimage

    labels, count = ndimage.label(any_channel(mask)[..., 0], np.ones((3, 3)))
    parts = ndimage.find_objects(labels, min(count, MOST_SITES))
    return tuple(
        Site(kind, (x.start, y.start, x.stop - x.start, y.stop - y.start), skip_reason) for y, x in parts
    )


def counted(noun: str, holes: Mask) -> dict[str, int]:
    """Returns `Finding.counts` with the number of pixels in `holes`."""
    count = int(np.count_nonzero(any_channel(holes)))
    return {noun: count} if count else {}


class FindingSummary:
    """Adds up the findings of a picture or clip."""

    def __init__(self, *, hint_at_fringes: bool) -> None:
        self._hint_at_fringes = hint_at_fringes
        self._most: dict[str, int] = {}
        self._frames = 0
        self._damaged = 0
        self._inexact = False

    def add(self, finding: Finding) -> None:
        self._frames += 1
        self._damaged += bool(finding.counts)
        self._inexact |= finding.inexact
        for noun, count in finding.counts.items():
            self._most[noun] = max(count, self._most.get(noun, 0))

    def sentence(self) -> str | None:
        """Returns a sentence such as "Found 3 dead rows and 1 dead column.", or None if nothing was found."""
        if not self._most:
            return None
        things = [self._phrase(noun, count) for noun, count in self._most.items()]
        text = " and ".join(filter(None, [", ".join(things[:-1]), things[-1]]))
        if self._frames > 1:
            text += f" in {self._damaged} of {self._frames} frames"
        if self._inexact:
            text += ", blurred by compression"
            if self._hint_at_fringes:
                text += f" (--mask {WITH_FRINGES} also repairs the colour beside them)"
        return f"Found {text}."

    def _phrase(self, noun: str, count: int) -> str:
        if count == 0:
            return noun
        if count == 1:
            return f"1 {noun}"
        return f"{'up to ' * (self._damaged > 1)}{count:,} {noun}{'e' * noun.endswith('ch')}s"
