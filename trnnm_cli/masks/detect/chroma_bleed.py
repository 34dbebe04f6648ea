"""The colour that compression has bled from lost packets into the pixels round them."""

from dataclasses import replace

import numpy as np

from trnnm_cli.masks.detect.compression import BLOCK
from trnnm_cli.masks.detect.model import TOLERANCE, Candidate, Scene

RIM = 2
"""Pixels. Colour that is stored at half size reaches this far."""


def chroma_bleed(scene: Scene, lines: list[Candidate]) -> list[Candidate]:
    """Each thick band with its rim, if colour has bled. A fill that leaned on the rim would take it on."""
    bands = [line for line in lines if line.thickness >= BLOCK / 2]
    shares = [share for band in bands for share in _bled(scene, band)]
    if not shares or np.median(shares) < 1 / 8:
        return []
    height, width = scene.shape
    return [
        replace(
            band,
            top=max(band.top - RIM, 0),
            bottom=min(band.bottom + RIM, height),
            left=max(band.left - RIM, 0),
            right=min(band.right + RIM, width),
            samples=None,
        )
        for band in bands
    ]


def _bled(scene: Scene, band: Candidate) -> list[float]:
    """For each side, the share of the band's own colour that the line beside it has."""
    view, row = (scene.transposed, band.transposed()) if band.vertical else (scene, band)
    shares = []
    for rim, outward in (row.top - 1, -1), (row.bottom, 1):
        if RIM <= rim < view.shape[0] - RIM:
            lines = view.planes[:, rim + outward * RIM * np.arange(-1, 2), row.left : row.right]
            colours = lines - lines.mean(axis=0)
            inside, beside = np.median(colours[:, :2] - colours[:, 2:], axis=2).T
            if inside @ inside > (2 * TOLERANCE) ** 2:
                shares.append(float(beside @ inside / (inside @ inside)))
    return shares
