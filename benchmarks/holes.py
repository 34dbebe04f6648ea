"""Wide holes in clips: PSNR on the missing pixels over the best other method.

    python benchmarks/holes.py DATA

DATA holds clips/*.npy, photos/airplane.png and barbara.png, and the other methods' results in holes.json,
as {"name/hole": {"method": dB, ...}, ...}. Exits with 1 if a target is missed.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import estimate_ratio, estimates_hold, filmed, load, psnr, verdict

import trnnm_cli
from trnnm_cli.core.frames import Array, Mask

PANS = {"airplane": 3.3, "barbara": 12.7}  # pixels a frame


def holes(shape: tuple[int, ...]) -> dict[str, Mask]:
    frame, row, column = np.indices(shape)
    return {
        "logo": np.isin(row, range(49, 72)) & np.isin(column, range(71, 110)),
        "band": np.isin(column, range(64, 77)),
        "mover": (row - 40 - frame) ** 2 + (column - 30 - 3 * frame) ** 2 < 14**2,
    }


def measure(data: Path) -> Iterator[bool]:
    clips: dict[str, Array] = {path.stem: load(path) for path in sorted(data.glob("clips/*.npy"))}
    for name, speed in PANS.items():
        clips[f"{name}-pan"] = filmed(load(data / f"photos/{name}.png"), (20, 144, 176), speed)
    peers, gains, ratios = json.loads((data / "holes.json").read_text()), [], []
    for name, truth in clips.items():
        for hole, missing in holes(truth.shape[:3]).items():
            result = trnnm_cli.inpaint(np.where(missing[..., None], 0, truth), missing, estimate=True)
            ours, case = psnr(result.data[missing], truth[missing]), f"{name}/{hole}"
            gains.append(ours - max(peers[case].values()))
            ratios.append(estimate_ratio(result, truth))
            print(
                f"{case:20}{ours:6.2f} dB {gains[-1]:+6.2f}, estimate {ratios[-1]:.2f} of the true RSE",
                flush=True,
            )
    yield verdict("mean gain in dB", np.mean(gains), least=2.5)
    yield verdict("least gain in dB", min(gains), least=-0.5)
    yield estimates_hold(ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    missed = [met for met in measure(parser.parse_args().data) if not met]
    sys.exit(1 if missed else 0)
