"""One method on one mask: the unit that a worker runs. Cheap to import."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.recipe import Recipe
from trnnm_cli.jobs.report import explain
from trnnm_cli.restore.settings import METHOD_OPTIONS, flag


class Key(NamedTuple):
    """What tells the trials of one study apart, as the columns of results.csv have it."""

    method: str
    d: str
    options: str
    missing_rate: str
    seed: str

    @property
    def label(self) -> str:
        return f"{self.method} d={self.d}" if self.d else self.method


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
    input: Path
    recipe: Recipe
    illustrated: bool

    @property
    def key(self) -> Key:
        settings, mask = self.recipe.settings, self.recipe.mask
        options = " ".join(
            f"{flag(name)[2:]}={'x'.join(map(str, value)) if name == 'shape' else value}"
            for name in METHOD_OPTIONS
            if name != "d" and (value := getattr(settings, name)) is not None
        )
        return Key(settings.method, str(settings.d or ""), options, str(mask.missing_rate), str(mask.seed))

    def on_threads(self, threads: int) -> Self:
        return replace(self, recipe=self.recipe.on_threads(threads))

    def run(self, listener: Listener) -> Measurement:
        from trnnm_cli.jobs.study.measuring import measure

        try:
            return measure(self, listener)
        except Exception as error:
            return self.failure(error)

    def failure(self, error: BaseException) -> Measurement:
        message, exit_status = explain(error)
        return Measurement(self.key, error=message, exit_status=exit_status)

    def clean_up(self) -> None:
        """A trial writes no files."""
