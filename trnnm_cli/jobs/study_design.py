"""Lists the trials that `trnnm compare` runs. Imports no numerical library."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, Self

from trnnm_cli.core.options import flag
from trnnm_cli.errors import UsageError
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.report import explain
from trnnm_cli.restore.methods import METHODS, SOLVER_OPTIONS, MethodOptions

DEFAULT_RATES = (0.1, 0.3, 0.5)
DEFAULT_REPEATS = 2
SWEPT = "trnnm"
"""Unless --d is given, this method runs at every d, and the others only at the largest."""
AS_PUBLISHED = "as-published"
"""The last word in the options of an --as-published trial, which keeps its results apart from others."""
# Stored studies spell their options in this order.
_KEY_ORDER = dict.fromkeys(
    ("shape", "alpha", "rho", "tol", "max_iter", "init", "effort", "rank", *SOLVER_OPTIONS)
)


class Key(NamedTuple):
    """Identifies a trial within a study, by the columns of results.csv."""

    method: str
    d: str
    options: str
    missing_rate: str
    seed: str

    @property
    def label(self) -> str:
        return f"{self.method} d={self.d}" if self.d else self.method

    @property
    def as_published(self) -> bool:
        return AS_PUBLISHED in self.options.split()


@dataclass(frozen=True)
class Measurement:
    key: Key
    figures: dict[str, object] = field(default_factory=dict)
    pictures: dict[str, bytes] = field(default_factory=dict)
    """PNG files of the original, damaged and restored frame."""
    error: str | None = None
    exit_status: int = 0


@dataclass(frozen=True)
class Trial:
    """Describes one method on one mask, which is what a worker runs."""

    input: Path
    options: Options
    illustrated: bool

    @property
    def key(self) -> Key:
        method, mask = self.options.method, self.options.mask
        words = [
            f"{flag(name)[2:]}={'x'.join(map(str, value)) if isinstance(value, tuple) else value}"
            for name in _KEY_ORDER
            if name != "d" and (value := getattr(method, name)) is not None
        ]
        options = " ".join([*words, AS_PUBLISHED] if method.as_published else words)
        return Key(method.method, str(method.d or ""), options, str(mask.missing_rate), str(mask.seed))

    def on_threads(self, threads: int) -> Self:
        return replace(self, options=self.options.on_threads(threads))

    def failure(self, error: BaseException) -> Measurement:
        message, exit_status = explain(error)
        return Measurement(self.key, error=message, exit_status=exit_status)

    def clean_up(self) -> None:
        """Does nothing, since a trial writes no files."""


@dataclass(frozen=True)
class Design:
    options: Options
    """The options that all trials share. Their mask is simulated, and holds the first seed."""
    methods: tuple[str, ...]
    rates: tuple[float, ...]
    step_lengths: tuple[int, ...] | None
    """The values of d; None for all from 1 to half the tensor's order."""
    repeats: int
    solver_options: dict[str, Any]
    """The solver options, each of which goes to the methods that accept it."""
    as_published: bool = False

    def __post_init__(self) -> None:
        if not self.options.mask.simulated:
            raise UsageError("a study needs the truth, so it simulates damage; use --mask stripes or pixels")
        if self.repeats < 1:
            raise UsageError(f"--repeats is {self.repeats}; give a whole number of 1 or more")
        for method in self.methods:
            if method not in METHODS:
                raise UsageError(f"unknown method {method!r} in --methods; choose from {', '.join(METHODS)}")
        for name, value in {**self.solver_options, "d": self.step_lengths}.items():
            if value is not None and not any(name in METHODS[method].options for method in self.methods):
                raise UsageError(f"{flag(name)} is not an option of any of the --methods; leave it out")
        if 0 in self.rates:
            raise UsageError("--missing-rate 0 leaves nothing to compare; give shares above 0, such as 0.3")
        for rate in self.rates:
            replace(self.options.mask, missing_rate=rate).resolved()
        for method, d in product(self.methods, self.step_lengths or [None]):
            self.method_options(method, d)

    def method_options(self, method: str, d: int | None = None) -> MethodOptions:
        given: dict[str, Any] = {**self.solver_options, "d": d}
        own: dict[str, Any] = {name: given.get(name) for name in METHODS[method].options}
        return MethodOptions(method, **own, estimate=False, as_published=self.as_published).resolved()

    def trials(self, input: Path, step_lengths: tuple[int, ...]) -> Iterator[Trial]:
        """Yields the trials seed by seed, so that an interrupted study has covered every case once."""
        first_seed = self.options.mask.seed or 0
        for repeat, rate, method in product(
            range(self.repeats), sorted(set(self.rates)), dict.fromkeys(self.methods)
        ):
            mask = replace(self.options.mask, missing_rate=rate, seed=first_seed + repeat)
            lengths = sorted(set(step_lengths)) if self.step_lengths or method == SWEPT else step_lengths[-1:]
            for d in lengths if "d" in METHODS[method].options else [None]:
                options = replace(self.options, mask=mask, method=self.method_options(method, d))
                yield Trial(input, options, illustrated=repeat == 0)
