"""Runs the detectors on each frame of a shot, and turns their candidates into findings."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, product

import numpy as np

from trnnm_cli.core.frames import Array, Frame, Mask, SampleFormat
from trnnm_cli.core.iterators import alongside
from trnnm_cli.core.morphology import any_channel, merged, surrounds, upsampled
from trnnm_cli.masks.detect.channel_dropouts import channel_dropouts
from trnnm_cli.masks.detect.chroma_bleed import chroma_bleed
from trnnm_cli.masks.detect.dropouts import dropouts
from trnnm_cli.masks.detect.dust import dust
from trnnm_cli.masks.detect.false_positives import among_siblings, is_drawing, reject_graphics
from trnnm_cli.masks.detect.model import TOLERANCE, Candidate, Detector, Scene
from trnnm_cli.masks.detect.noise_bands import noise_bands
from trnnm_cli.masks.detect.outlier_lines import outlier_lines
from trnnm_cli.masks.detect.ridges import scratches
from trnnm_cli.masks.detect.scan_gaps import scan_gaps
from trnnm_cli.masks.detect.scenes import with_scenes
from trnnm_cli.masks.detect.screen import edge_steps, has_changed
from trnnm_cli.masks.detect.sites import counts_of, sites_of
from trnnm_cli.masks.detect.specks import has_impulse_noise, share_of_light, specks
from trnnm_cli.masks.detect.strokes import strokes
from trnnm_cli.masks.detect.stuck import exactly_stuck, stuck_lines
from trnnm_cli.masks.finding import NOTHING, Finding, sites_in
from trnnm_cli.masks.options import MaskOptions
from trnnm_cli.masks.samples import declared_gaps, transparent
from trnnm_cli.masks.voids import WIDEST_GAP

DETECTORS: dict[str, tuple[Detector, ...]] = {
    "auto": (scan_gaps, channel_dropouts, stuck_lines, noise_bands, dropouts, outlier_lines),
    "specks": (dust, specks),
    "strokes": (scratches, strokes),
}
"""The detectors of each mask, in order. Each ignores the damage that those before it found."""
THRESHOLDS = {"low": 1.6, "normal": 1.0, "high": 0.6}
"""The score from which a candidate counts as damage, at each sensitivity."""
POINTED = 0.75
"""Inside --within, this share of the threshold suffices."""
UNSURE = 0.8
"""From this share of the threshold, a candidate is named in the report although it is left."""
FLEETING = (dropouts, dust)
OPENING = 4
"""These detectors see this many frames in advance, so that the first too has damage to compare with."""
MEMORY = 25
"""Damage makes more of the same likely for this many frames."""


def searched(
    frames: Iterable[tuple[Frame, Mask | None]], sample_format: SampleFormat, options: MaskOptions
) -> Iterator[Finding]:
    """Yields the damage in each frame of one shot. For `auto`, gaps that a frame declares come first.

    Each frame comes with the (H, W) mask of --within, or with None.
    """
    search = _Search(sample_format, options)
    pairs = alongside(frames, lambda items: with_scenes((frame for frame, _ in items), sample_format))
    scenes = ((frame, lost, replace(scene, within=within)) for (_, within), (frame, lost, scene) in pairs)
    opening = deque(islice(scenes, OPENING))
    search.look_ahead(scene for _, _, scene in opening)
    for frame, lost, scene in chain((opening.popleft() for _ in range(len(opening))), scenes):
        with np.errstate(over="ignore", invalid="ignore"):  # fill values such as -3.4e38
            if options.kind != "auto":
                finding = search.find(frame, scene)
            elif lost:
                finding = Finding(~NOTHING, {"blank frames": 0}, kind="lost frame")
            else:
                finding = declared_gaps(frame[0], sample_format) or search.find(frame, scene)
        yield finding


class _Search:
    def __init__(self, sample_format: SampleFormat, options: MaskOptions) -> None:
        self._sample_format = sample_format
        self._kind = options.kind
        self._threshold = THRESHOLDS[options.sensitivity or "normal"] * (POINTED if options.within else 1)
        self._widest = options.max_gap or WIDEST_GAP
        self._frame = 0
        self._last, self._candidates_found, self._steps = Finding(NOTHING), list[Candidate](), list[Array]()
        self._recent: deque[list[Candidate]] = deque(maxlen=MEMORY)
        self._earlier: tuple[Scene, list[Candidate]] | None = None

    def look_ahead(self, scenes: Iterable[Scene]) -> None:
        for scene, detector in product(scenes, DETECTORS[self._kind]):
            if detector in FLEETING:
                self._recent.append(
                    [one for one in detector(scene, self._threshold) if one.score > self._threshold]
                )

    def find(self, frame: Frame, scene: Scene) -> Finding:
        if scene.within is not None and not scene.within.any():
            return Finding(NOTHING)
        sample_format = self._sample_format
        clear = transparent(frame[0]) if sample_format.alpha else NOTHING
        if self._kind == "auto" and clear.any() and (finding := self._transparent_damage(scene, clear)):
            return finding
        if clear.any():
            scene.already_found[...] |= clear[..., 0]
        scene = replace(scene, recent=tuple(chain(*self._recent)))
        if self._is_unchanged(scene):
            return self._last
        candidates = self._candidates(scene, DETECTORS[self._kind])
        if clear.any():  # a cut-out's background, and the shapes that it leaves
            candidates = [
                one
                for one in candidates
                if one.value is None or (scene.is_crossed_by(one) and clear[one.box[1:]].mean() < 0.5)
            ]
        candidates = self._with_lasting_lines(scene, candidates)
        if scene.within is not None:
            candidates = list(filter(None, (one.cropped(scene.within) for one in candidates)))
        damage = [candidate for candidate in candidates if not candidate.skip_reason]
        self._recent.append([replace(one, samples=None) for one in damage if one.score > self._threshold])
        finding = self._finding(scene, candidates, damage)
        if self._kind == "auto":
            finding = replace(finding, has_specks=self._frame % MEMORY == 0 and has_impulse_noise(scene))
            finding = self._with_chroma_lines(finding, frame) if len(frame) > 1 else finding
        elif self._kind == "specks" and damage:
            finding = replace(finding, light_share=share_of_light(scene, any_channel(finding.holes)[..., 0]))
        self._frame += 1
        self._last, self._candidates_found = finding, candidates
        return finding

    def _is_unchanged(self, scene: Scene) -> bool:
        """Tells cheaply whether the last finding of `auto` holds for this frame too."""
        if (
            self._kind != "auto"
            or not scene.neighbours
            or scene.within is not None
            or self._sample_format.alpha
        ):
            return False
        chroma = scene.planes[:0] if scene.chroma is None else scene.levels.planes(scene.chroma)
        steps, self._steps = (
            self._steps,
            [one for plane in (*scene.planes, *chroma) for one in edge_steps(plane)],
        )
        if (
            not self._earlier
            or self._frame % MEMORY == 0
            or self._earlier[0].planes.shape != scene.planes.shape
        ):
            return False
        before, _ = self._earlier
        lines = self._candidates_found
        if not all(
            one.kind.endswith(" line") and (one.skip_reason or _lasts(one, before, scene)) for one in lines
        ):
            return False
        if any(map(has_changed, steps, self._steps)):
            return False
        if any(dropouts(replace(scene, already_found=before.already_found), self._threshold)):
            return False
        self._recent.append([])
        self._frame += 1
        return True

    def _finding(self, scene: Scene, candidates: list[Candidate], damage: list[Candidate]) -> Finding:
        lines = [one for one in damage if one.kind in ("dead line", "bad line")]
        blurred = [line for line in lines if not line.exact]
        inexact = bool(lines and self._sample_format.lossy) or bool(blurred and scene.compressed)
        rims = chroma_bleed(scene, lines) if inexact and scene.is_rgb else []
        # Colour that has bled into the rims has spoilt the packet's other channels too.
        holes = [replace(one, samples=None) if rims else one for one in damage]
        too_wide = [one for one in candidates if one.skip_reason and one.thickness > self._widest]
        return Finding(
            self._holes(scene, holes),
            counts_of(damage),
            empty=any(candidate.kind == "scan gaps" for candidate in damage),
            inexact=inexact,
            sites=sites_of(candidates),
            unusable=self._holes(scene, rims + too_wide if damage else []),
        )

    def _candidates(self, scene: Scene, detectors: Iterable[Detector]) -> list[Candidate]:
        """Returns the strong and the nearly strong candidates. Those to be left alone have a reason."""
        found: list[Candidate] = []
        for detector in detectors:
            candidates = list(detector(scene, self._threshold))
            for candidate in candidates:
                if candidate.score >= self._threshold:
                    candidate.paint(scene.already_found)
            found += candidates
            if any(candidate.kind == "scan gaps" for candidate in candidates):
                break  # their stepped edges would pass for short lines
        lines = [one for one in found if one.kind.endswith(" line")]
        strong = [one for one in lines if one.score >= self._threshold]
        strong = [
            replace(one, skip_reason=f"wider than {self._widest} pixels")
            if one.thickness > self._widest
            else one
            for one in (reject_graphics(scene, strong) if scene.within is None else strong)
        ]
        unsure = [
            one
            for one in lines
            if UNSURE * self._threshold <= one.score < self._threshold
            and not scene.already_found[one.box].any()
        ]
        unsure = [
            replace(one, skip_reason="unsure")
            for one in reject_graphics(scene, unsure)
            if not one.skip_reason
        ]
        found = [one for one in found if not one.kind.endswith(" line")] + strong + unsure
        return among_siblings(scene, found, self._threshold) if scene.within is None else found

    def _with_lasting_lines(self, scene: Scene, candidates: list[Candidate]) -> list[Candidate]:
        """Holds the verdict on each line that lasts, so that the mask does not flicker."""
        if self._earlier and self._earlier[0].planes.shape == scene.planes.shape:
            before, lines = self._earlier
            covered = scene.mask_of(candidate for candidate in candidates if not candidate.skip_reason)
            for line in filter(lambda line: _lasts(line, before, scene), lines):
                if line.skip_reason:  # It stays content, even if it grows.
                    candidates = [
                        replace(one, skip_reason=line.skip_reason) if one.contains(line) else one
                        for one in candidates
                    ]
                elif not (covered[line.box] | (False if line.samples is None else ~line.samples)).all():
                    candidates = [
                        one for one in candidates if not (one.skip_reason and one.touches(line))
                    ] + [line]
        lines = [one for one in candidates if one.kind == "dead line" and one.skip_reason != "unsure"]
        self._earlier = scene, lines
        return candidates

    def _holes(self, scene: Scene, candidates: list[Candidate]) -> Mask:
        """Returns `Finding.holes`: a mask of whole pixels, or of all the first plane's channels."""
        if not candidates:
            return NOTHING
        mask = np.moveaxis(scene.mask_of(candidates), 0, 2)
        if self._sample_format.colour == "yuv":
            mask = mask | mask[..., :1]  # what wipes out luma takes chroma with it
        mask = merged(mask)
        if self._sample_format.alpha and mask.shape[2] > 1:
            return np.concatenate([mask, np.zeros_like(mask[..., :1])], axis=2)
        return mask

    def _transparent_damage(self, scene: Scene, clear: Mask) -> Finding | None:
        """Transparency counts as damage if nearly all of it would pass for dead lines or scan gaps."""
        grey = np.where(clear[..., 0], scene.grey.min() - np.ptp(scene.grey), scene.grey)[None]
        view = Scene(grey, np.zeros(grey.shape, bool), scene.levels)
        candidates = [*scan_gaps(view, self._threshold)]
        slanted = bool(candidates)
        if not slanted and not surrounds(clear) and not is_drawing(scene.grey):
            candidates = [one for one in exactly_stuck(view, self._threshold) if one.score >= self._threshold]
            if all(scene.is_margin(one) for one in candidates):
                return None
        if np.count_nonzero(view.mask_of(candidates)[0] & clear[..., 0]) < 0.8 * np.count_nonzero(clear):
            return None
        # Scan gaps leave crumbs at their tips, which are no less transparent.
        counts = {noun.replace("dead", "transparent"): count for noun, count in counts_of(candidates).items()}
        return Finding(clear, counts, empty=slanted, make_opaque=True, sites=sites_of(candidates))

    def _with_chroma_lines(self, finding: Finding, frame: Frame) -> Finding:
        """Adds the whole lines that are dead in subsampled chroma alone."""
        scene = Scene.of(frame[1], SampleFormat())
        lines = [
            one
            for one in exactly_stuck(scene, self._threshold)
            if one.score >= self._threshold and scene.is_crossed_by(one)
        ]
        lines = [
            line
            for line in reject_graphics(scene, lines)
            if not line.skip_reason and line.thickness <= self._widest
        ]
        if not lines:
            return finding
        mask = upsampled(
            np.moveaxis(scene.mask_of(lines), 0, 2), frame[0].shape, self._sample_format.chroma_grid
        )
        holes = np.concatenate(
            [np.broadcast_to(finding.holes, frame[0].shape), finding.holes[..., :1] | mask], axis=2
        )
        counts = {noun.replace("dead", "dead chroma"): count for noun, count in counts_of(lines).items()}
        sites = finding.sites or sites_in("dead chroma line", mask)
        return replace(finding, holes=holes, counts=finding.counts or counts, sites=sites)


def _lasts(line: Candidate, before: Scene, scene: Scene) -> bool:
    """Tells whether a line holds what it held before, and can still be seen."""
    noise = 0 if line.exact else 2 * TOLERANCE
    same = np.abs(scene.planes[line.box] - before.planes[line.box]) <= noise
    own = np.broadcast_to(True if line.samples is None else line.samples, same.shape)
    is_seen = np.ptp(scene.grey[line.surroundings]) > 2 * noise
    return bool(is_seen and same[own].mean() >= 0.95)
