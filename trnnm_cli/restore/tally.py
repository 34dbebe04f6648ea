"""What a restoration did, summed over its tiles and frames."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from trnnm_cli.restore.methods import Restored
from trnnm_cli.restore.windows import Volume


@dataclass(frozen=True)
class Outcome:
    method: str
    missing_rate: float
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
        self._solver: dict[str, object] = {}
        self._weights: defaultdict[str, float] = defaultdict(float)

    def add_frames(self, volume: Volume) -> None:
        size = volume.samples.size
        self.samples += size
        self.filled += int(np.count_nonzero(volume.missing)) * size // volume.missing.size
        self.unfilled += int(np.count_nonzero(volume.void)) * size // volume.void.size

    def add_tile(self, restored: Restored, filled: int) -> None:
        self.warnings |= dict.fromkeys(restored.warnings)
        for name, weight in restored.weights.items():
            self._weights[name] += weight * filled
        # The worst tile speaks for all: most iterations, and converged only if each did.
        for name, worst in (("iterations", max), ("converged", min), ("found_rank", max)):
            if name in restored.details:
                value = restored.details[name]
                self._solver[name] = worst(value, self._solver.get(name, value))  # type: ignore[call-overload]

    def details(self) -> dict[str, object]:
        total = sum(self._weights.values())
        weights = {name: round(weight / total, 4) for name, weight in self._weights.items()}
        return self.settings | self._solver | ({"weights": weights} if weights else {})
