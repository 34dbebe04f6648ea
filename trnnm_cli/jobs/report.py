"""The record of one input's run, and the files that hold such records."""

import json
import math
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from trnnm_cli.core.shutdown import on_abort, uninterrupted
from trnnm_cli.errors import TrnnmError
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.atomic import drafting, publish, writing
from trnnm_cli.jobs.destinations import check_file_place
from trnnm_cli.restore.methods import SOLVER_OPTIONS
from trnnm_cli.version import __version__

SCHEMA = 1
DETAIL_KEYS = (
    *("tensor_shape" if name == "shape" else name for name in SOLVER_OPTIONS),
    *("classes", "series", "weights", "found_rank", "iterations", "converged"),
)


@dataclass(frozen=True, kw_only=True)
class Report:
    status: Literal["ok", "skipped", "failed"]
    error: str | None = None
    exit_status: int = 0
    input: str
    output: str | None = None
    format: str | None = None
    lossy: bool | None = None
    height: int | None = None
    width: int | None = None
    frames: int | None = None
    axes: str | None = None
    cuts: list[int] | None = None
    method: str
    found: str | None = None
    damage: list[dict[str, Any]] | None = None
    missing_rate: float | None = None
    samples: int | None = None
    filled: int | None = None
    unfilled: int | None = None
    textured: int | None = None
    changed: int | None = None
    uneven: str | None = None
    corrected: int | None = None
    mean_correction: float | None = None
    largest_correction: float | None = None
    rse: float | None = None
    psnr: float | None = None
    ssim: float | None = None
    estimated_rse: float | None = None
    estimated_rmse: float | None = None
    units: str | None = None
    estimate_note: str | None = None
    seconds: float | None = None
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    """What the method did. In JSON these stand beside the other keys."""
    settings: dict[str, Any]
    thumbnails: tuple[bytes, ...] = field(default=(), repr=False)
    """Before and after as JPEG, on their way to a batch's page. They are no part of the record."""

    @property
    def has_changes(self) -> bool:
        return bool(self.changed or self.corrected)

    def as_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON, with the same keys whatever the status."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.repr}
        details = dict.fromkeys(DETAIL_KEYS) | values.pop("details")
        settings = values.pop("settings")
        whole = {"schema": SCHEMA, "version": __version__, **values, **details, "settings": settings}
        return {key: _plain(value) for key, value in whole.items()}

    def as_json(self, *, one_line: bool = False) -> str:
        return json.dumps(self.as_dict(), indent=None if one_line else 2, allow_nan=False)


def explain(error: BaseException) -> tuple[str, int]:
    """The one-line message and the exit status for any failure."""
    if os.environ.get("TRNNM_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, TrnnmError):
        return str(error), error.exit_status
    if isinstance(error, MemoryError):
        return "there is not enough memory; use fewer --jobs or --threads, or a larger machine", 1
    cause = " ".join(f"{type(error).__name__}: {error}".split())
    return f"internal error ({cause}); set TRNNM_DEBUG=1 to see where", 1


@contextmanager
def report_file(destination: Path | None, *, batch: bool) -> Iterator[Callable[[Report], None]]:
    """Yields a function that adds a report. A stream gets each at once, a file when the run ends or stops."""
    if destination is None:
        yield lambda report: None
    elif streams.is_stream(destination):

        def send(report: Report) -> None:
            with writing(destination), streams.open_to_write(destination) as stream:
                stream.write(f"{report.as_json(one_line=True)}\n".encode())

        yield send
    else:
        yield from _stored_reports(destination, batch)


def _stored_reports(destination: Path, batch: bool) -> Iterator[Callable[[Report], None]]:
    check_file_place(destination)
    extension = destination.suffix.lower()
    as_array = batch and extension == ".json"
    one_line = batch or extension in (".jsonl", ".ndjson")
    whole = True  # False once a write has failed, perhaps in the middle of a line.
    with drafting(destination, ".json") as draft:

        def append(text: str) -> None:
            nonlocal whole
            with uninterrupted:
                whole = False
                with writing(destination), draft.path.open("ab") as file:
                    file.write(text.encode())
                whole = True

        def add(report: Report) -> None:
            text = report.as_json(one_line=one_line)
            append(f"{',' if draft.path.exists() else '['}\n{text}" if as_array else f"{text}\n")

        def finish() -> None:
            with uninterrupted:
                if whole and draft.path.exists():
                    append("\n]\n" if as_array else "")
                    publish(draft)

        # Outputs that are finished stay when a run is stopped, so their reports stay too.
        with on_abort(finish):
            try:
                yield add
            finally:
                finish()


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy's scalars and arrays
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
