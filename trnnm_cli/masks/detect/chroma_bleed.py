"""Finds the colour that compression has bled from thick damaged bands into the pixels round them."""

from dataclasses import replace

import numpy as np

from trnnm_cli.masks.detect.compression import BLOCK
from trnnm_cli.masks.detect.model import TOLERANCE, Candidate, Scene

RIM = 2  # pixels; colour that is stored at half size bleeds this far


def chroma_bleed(scene: Scene, lines: list[Candidate]) -> list[Candidate]:
    """Returns each thick band grown by its rim if colour has bled, since a fill would copy that colour."""
    bands = [line for line in lines if line.thickness >= BLOCK / 2]
    shares = [share for band in bands for share in _bled_shares(scene, band)]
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


def _bled_shares(scene: Scene, band: Candidate) -> list[float]:
    """Returns, for each side of the band, the share of the band's colour that the next line has."""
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
