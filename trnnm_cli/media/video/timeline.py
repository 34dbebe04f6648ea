"""When each frame is shown."""

from array import array
from fractions import Fraction
from typing import Self

DEFAULT_RATE = Fraction(25)
MILLISECOND = Fraction(1, 1000)
_ZERO_DELAY = 100  # What browsers make of an animation frame without a delay, in milliseconds.


class Timeline:
    """The frames' start times so far, at eight bytes each. Beyond those, frames follow at a steady rate."""

    def __init__(self, time_base: Fraction, rate: Fraction) -> None:
        self.time_base, self.rate = time_base, rate
        self._starts = array("q")
        self._last_duration = 0

    @classmethod
    def of_animation(cls, durations: tuple[float, ...] | None) -> Self:
        if not durations:
            return cls(1 / DEFAULT_RATE, DEFAULT_RATE)
        delays = [round(duration) or _ZERO_DELAY for duration in durations]
        timeline = cls(MILLISECOND, Fraction(1000, min(delays)))
        for delay in delays:
            timeline.append(None, delay)
        return timeline

    def __len__(self) -> int:
        return len(self._starts)

    def append(self, start: int | None, duration: int) -> None:
        """Adds a frame, in units of the time base. One without a usable time follows the one before."""
        if self._starts and (start is None or start < self._starts[-1]):
            start = self._starts[-1] + self._last_duration
        self._starts.append(start or 0)
        self._last_duration = duration if duration > 0 else max(1, round(1 / self.rate / self.time_base))

    def start(self, index: int) -> Fraction:
        """In seconds. One past the last frame gives the end of the clip."""
        if index < len(self):
            return self._starts[index] * self.time_base
        end = self._starts[-1] + self._last_duration if self._starts else 0
        return end * self.time_base + (index - len(self)) / self.rate
