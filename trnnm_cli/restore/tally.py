"""What a restoration did, summed over its tiles and frames."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from trnnm_cli.restore.methods import Restored
from trnnm_cli.restore.windows import Volume


@dataclass(frozen=True)
class Outcome:
    method: str
    filled: int
    unfilled: int
    estimated_rse: float | None
    estimate_note: str | None
    details: dict[str, object]
    warnings: tuple[str, ...]


class Tally:
    def __init__(self) -> None:
        self.samples = self.filled = self.unfilled = 0
        self.warnings: dict[str, None] = {}  # a set that keeps its order
        self.settings: dict[str, object] = {}
        self._solver: dict[str, Any] = {}
        self._weights: defaultdict[str, float] = defaultdict(float)

    def add_frames(self, planes: list[Volume]) -> None:
        for plane in planes:
            size = plane.samples.size
            self.samples += size
            self.filled += int(np.count_nonzero(plane.missing)) * size // plane.missing.size
            self.unfilled += int(np.count_nonzero(plane.void)) * size // plane.void.size

    def add_tile(self, restored: Restored, filled: int) -> None:
        self.warnings |= dict.fromkeys(restored.warnings)
        for name, weight in restored.weights.items():
            self._weights[name] += weight * filled
        # The worst tile speaks for all: most iterations, and converged only if each did.
        for name, value in restored.statistics.items():
            worst = min if name == "converged" else max
            self._solver[name] = worst(value, self._solver.get(name, value))

    def details(self) -> dict[str, object]:
        total = sum(self._weights.values())
        weights = {name: round(weight / total, 4) for name, weight in self._weights.items()}
        return self.settings | self._solver | ({"weights": weights} if weights else {})
