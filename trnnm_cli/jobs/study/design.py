"""Which trials a study consists of."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from trnnm_cli.errors import UsageError
from trnnm_cli.jobs.recipe import Recipe
from trnnm_cli.jobs.study.trial import Trial
from trnnm_cli.restore.settings import OPTIONS_OF, Settings, flag

DEFAULT_METHODS = ("trnnm", "halrtc", "silrtc-tt", "tsvd", "tr-als", "fbcp", "smooth", "patch")
DEFAULT_RATES = (0.1, 0.3, 0.5)
DEFAULT_REPEATS = 2


@dataclass(frozen=True)
class Design:
    recipe: Recipe
    """Its mask is simulated, and has the first seed."""
    methods: tuple[str, ...]
    rates: tuple[float, ...]
    steps: tuple[int, ...] | None
    """The values of d; None for all from 1 to half the tensor's order."""
    repeats: int
    options: dict[str, Any]
    """Each goes to the methods that have it."""

    def __post_init__(self) -> None:
        if not self.recipe.mask.simulated:
            raise UsageError("a study needs the truth, so it simulates damage; use --mask stripes or pixels")
        if self.repeats < 1:
            raise UsageError(f"--repeats is {self.repeats}; give a whole number of 1 or more")
        for method in self.methods:
            if method not in OPTIONS_OF:
                raise UsageError(
                    f"unknown method {method!r} in --methods; choose from {', '.join(OPTIONS_OF)}"
                )
        for name, value in {**self.options, "d": self.steps}.items():
            if value is not None and not any(name in OPTIONS_OF[method] for method in self.methods):
                raise UsageError(f"{flag(name)} is not an option of any of the --methods; leave it out")
        if 0 in self.rates:
            raise UsageError("--missing-rate 0 leaves nothing to compare; give shares above 0, such as 0.3")
        for rate in self.rates:
            replace(self.recipe.mask, missing_rate=rate).resolved()
        for method, d in product(self.methods, self.steps or [None]):
            self.settings(method, d)

    def settings(self, method: str, d: int | None = None) -> Settings:
        options: dict[str, Any] = {**self.options, "d": d, "method": method}
        own = {name: value for name, value in options.items() if name in ("method", *OPTIONS_OF[method])}
        return Settings(**own, estimate=False).resolved()

    def trials(self, input: Path, steps: tuple[int, ...]) -> Iterator[Trial]:
        """Seed by seed, so that a study cut short has covered everything once."""
        first_seed = self.recipe.mask.seed or 0
        for repeat, rate, method in product(
            range(self.repeats), sorted(set(self.rates)), dict.fromkeys(self.methods)
        ):
            mask = replace(self.recipe.mask, missing_rate=rate, seed=first_seed + repeat)
            for d in sorted(set(steps)) if method == "trnnm" else [None]:
                recipe = replace(self.recipe, mask=mask, settings=self.settings(method, d))
                yield Trial(input, recipe, illustrated=repeat == 0)
