"""What a search found in one frame, and the sentence that sums up all frames."""

from dataclasses import dataclass, field

import numpy as np

from trnnm_cli.core.frames import Mask
from trnnm_cli.core.morphology import any_channel
from trnnm_cli.masks.options import WITH_FRINGES

NOTHING = np.zeros((1, 1, 1), bool)
MOST_SITES = 1000
"""The length at which a report's list of damage is cut."""
TOO_WIDE = "too wide, or the scene's border"
"""The reason for leaving holes that --max-gap would fill."""
UNEVEN = "only a little too bright or dark"
"""A reason for sparing lines, whose remedy is not to fill them."""


@dataclass(frozen=True)
class Site:
    """One piece of damage in one frame."""

    kind: str
    box: tuple[int, int, int, int]
    """X, Y, width and height."""
    skip_reason: str | None = None
    """Why it is left alone, if it is."""


@dataclass(frozen=True)
class Finding:
    """The holes of one frame."""

    holes: Mask
    """Broadcasts to (height, width, channels), where the channels of all planes are counted in turn."""
    counts: dict[str, int] = field(default_factory=dict)
    """How many of what, by a singular noun: "dead row". 0 for a plural that is not counted."""
    empty: bool = False
    """The holes stand for "no data", so they may include a border that never held a picture."""
    make_opaque: bool = False
    """The holes are transparent, and are to be opaque once filled."""
    inexact: bool = False
    """Compression has smeared the damage."""
    sites: tuple[Site, ...] = ()
    """What a search found, whether it is among the holes or not."""
    unusable: Mask = field(default_factory=lambda: NOTHING)
    """Like `holes`: damage that is left, and that a fill must not lean on."""
    kind: str | None = None
    """What the holes are, if the file declares them and they have no `sites`."""
    has_specks: bool = False
    """There is impulse noise, which the mask does not cover."""


def sites_in(kind: str, mask: Mask, skip_reason: str | None = None) -> tuple[Site, ...]:
    """A site for each connected part of an (H, W, C) mask."""
    if not mask.any():
        return ()
    from scipy import ndimage

    labels, count = ndimage.label(any_channel(mask)[..., 0], np.ones((3, 3)))
    parts = ndimage.find_objects(labels, min(count, MOST_SITES))
    return tuple(
        Site(kind, (x.start, y.start, x.stop - x.start, y.stop - y.start), skip_reason) for y, x in parts
    )


def counted(noun: str, holes: Mask) -> dict[str, int]:
    """`Finding.counts` for the pixels of `holes`."""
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
        """Such as "Found 3 dead rows and 1 dead column." None if nothing was found."""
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
        return f"{'up to ' * (self._damaged > 1)}{count:,} {noun}s"
