"""Runs the trials that a study's folder still lacks, keeps their results there, and draws its figures."""

import csv
import hashlib
import io
import logging
import math
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import cache
from importlib.util import find_spec
from itertools import cycle
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
from PIL import Image
from scipy.linalg import norm

from trnnm_cli.core.frames import Gaps, SampleFormat
from trnnm_cli.core.options import Progress
from trnnm_cli.errors import InputError, OutputError, UsageError
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.atomic import save, scratch_for
from trnnm_cli.jobs.destinations import Guard, entries_of, make_writable_folder
from trnnm_cli.jobs.file_run import FileRun
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.media_io import open_source
from trnnm_cli.jobs.preview import Example, Panel, draw_sheet, fitted
from trnnm_cli.jobs.scoring import Scorer
from trnnm_cli.jobs.study_design import SWEPT, Design, Key, Measurement, Trial
from trnnm_cli.jobs.workers import Resources
from trnnm_cli.media.colour import usable
from trnnm_cli.media.source import Source
from trnnm_cli.pipeline.chunks import Chunk
from trnnm_cli.pipeline.sinks import Sink
from trnnm_cli.restore.methods import METHODS, MethodOptions
from trnnm_cli.restore.restorer import Restorer
from trnnm_cli.version import __version__

FIGURES = ("rse", "psnr", "ssim", "seconds", "iterations", "converged")
SHARED = {"mask": "other mask settings or axes", "input_sha256": "another input"}
"""The columns on which all rows agree, and what a study has that differs in them."""
COLUMNS = (*Key._fields, *FIGURES, *SHARED, "version", "model_rse")
RELEASED_COLUMNS = COLUMNS[:-1]
"""Those of release 0.1.0, whose rows keep an empty `model_rse`."""
MOST_COLUMNS = 7
MARKERS = "osD^vP*X"
SHEET, PLOT_BY_STEP, PLOT_BY_METHOD = "sheet.png", "rse_by_d.png", "rse_by_method.png"
LARGEST_SIDE = 512


@dataclass(frozen=True)
class Mean:
    """One method at one missing rate, over the repeats."""

    key: Key
    """That of the first repeat."""
    runs: int
    unconverged: int
    rse: float
    deviation: float | None
    """The standard deviation of the RSE."""
    seconds: float
    model_rse: float | None
    """Of the model as it stands, without the known samples put back."""


class StudyFolder:
    def __init__(self, folder: Path, input: Path, options: Options) -> None:
        self.folder, self.path = folder, folder / "results.csv"
        self._shared = {"mask": _described(options), "input_sha256": _digest(input)}
        self._rows = {Key(*(row[name] for name in Key._fields)): row for row in self._read()}

    def has(self, key: Key, *, illustrated: bool) -> bool:
        pictures = ("original", "damaged", "restored") if illustrated else ()
        return key in self._rows and all(self.picture(name, key).exists() for name in pictures)

    def picture(self, name: str, key: Key) -> Path:
        mask = f"rate={key.missing_rate} seed={key.seed}"
        words = f"{key.label} {key.options} {mask}" if name == "restored" else f"{name} {mask}"
        return self.folder / "pictures" / f"{'_'.join(words.split())}.png"

    def add(self, measurement: Measurement) -> None:
        for name, content in measurement.pictures.items():
            save(self.picture(name, measurement.key), content)
        figures = {name: "" if value is None else str(value) for name, value in measurement.figures.items()}
        self._rows[measurement.key] = (
            measurement.key._asdict() | figures | self._shared | {"version": __version__}
        )
        # Written whole each time, so that no kill can leave half a row.
        text = io.StringIO()
        writer = csv.DictWriter(text, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self._rows.values())
        save(self.path, text.getvalue().encode())

    def means(self, keys: Iterable[Key]) -> list[Mean]:
        groups: dict[Key, list[Key]] = {}
        for key in keys:
            if key in self._rows:
                groups.setdefault(key._replace(seed=""), []).append(key)
        return [self._mean(group) for group in groups.values()]

    def _mean(self, keys: list[Key]) -> Mean:
        rows = [self._rows[key] for key in keys]
        errors = [float(row["rse"]) for row in rows]
        of_models = [row.get("model_rse", "") for row in rows]
        return Mean(
            keys[0],
            len(rows),
            sum(row["converged"] == "False" for row in rows),
            fmean(errors),
            stdev(errors) if len(rows) > 1 else None,
            fmean(float(row["seconds"]) for row in rows),
            fmean(map(float, of_models)) if all(of_models) else None,
        )

    def _read(self) -> list[dict[str, str]]:
        """The rows of an earlier run. A last line that was cut short is run again."""
        try:
            text = self.path.read_text("utf-8-sig", errors="replace")
        except FileNotFoundError:
            return []
        except OSError as error:
            raise OutputError(f"cannot use {self.path}: {error.strerror}; give -o another folder") from error
        try:
            reader = csv.DictReader(text[: text.rfind("\n") + 1].splitlines())
            rows = [row for row in reader if None not in row and None not in row.values()]
            if text and tuple(reader.fieldnames or ()) not in (COLUMNS, RELEASED_COLUMNS):
                raise ValueError
            for row in rows:
                float(row["rse"]), float(row["seconds"]), float(row.get("model_rse") or 0)
        except (csv.Error, ValueError):
            raise UsageError(f"{self.path} is not a study's table; give -o another folder") from None
        for name, value in self._shared.items():
            if any(row[name] != value for row in rows):
                raise UsageError(
                    f"{self.path} holds a study with {SHARED[name]}; give -o another folder, or delete it"
                )
        return rows


def _described(options: Options) -> str:
    """The settings that all trials share, as in "stripes stripes=rows stripe_width=1"."""
    settings = asdict(options.mask) | asdict(options.selection)
    own = ("mask", "missing_rate", "seed")
    words = [f"{name}={value}" for name, value in settings.items() if value and name not in own]
    return " ".join([options.mask.mask, *words])


def _digest(input: Path) -> str:
    digest = hashlib.sha256()
    try:
        for path in [entry for entry in entries_of(input) if entry.is_file()] or [input]:
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
    except OSError as error:
        raise InputError(f"cannot read {input}: {error.strerror}; check its permissions") from error
    return digest.hexdigest()


def sheet(results: StudyFolder, keys: list[Key]) -> bytes:
    """For each missing rate: the original, the damage and every method's restoration."""
    rows: list[list[Panel]] = []
    for rate in dict.fromkeys(key.missing_rate for key in keys):
        shown = results.means(key for key in keys if key.missing_rate == rate)
        first = shown[0].key
        files = [
            ("original", results.picture("original", first)),
            (f"{float(rate) * 100:g}% missing{_manner(first)}", results.picture("damaged", first)),
            *((f"{one.key.label}, RSE {one.rse:.3g}", results.picture("restored", one.key)) for one in shown),
        ]
        panels = [(label, Image.open(io.BytesIO(path.read_bytes()))) for label, path in files]
        rows += [[*panels[start : start + MOST_COLUMNS]] for start in range(0, len(panels), MOST_COLUMNS)]
    return _as_png(draw_sheet(rows))


def _as_png(picture: Image.Image) -> bytes:
    picture.save(file := io.BytesIO(), "png")
    return file.getvalue()


def _manner(key: Key) -> str:
    return ", as published" if key.as_published else ""


def by_step(means: list[Mean]) -> list[Mean]:
    """Of one method: the paper's, if that ran."""
    stepped = [mean for mean in means if mean.key.d]
    return [mean for mean in stepped if mean.key.method == SWEPT] or stepped


def by_method(means: list[Mean]) -> list[Mean]:
    """As in the paper, the largest d stands for its method."""
    largest = max((mean.key.d for mean in by_step(means)), key=int, default="")
    return [mean for mean in means if mean.key.d in ("", largest)]


def plot(means: list[Mean], title: str) -> bytes:
    """RSE against the missing rate, a line for each label. Raises ImportError without matplotlib."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for label, marker in zip(dict.fromkeys(mean.key.label for mean in means), cycle(MARKERS)):
        line = [mean for mean in means if mean.key.label == label]
        rates, errors = [float(mean.key.missing_rate) for mean in line], [mean.rse for mean in line]
        axes.errorbar(
            rates, errors, [mean.deviation or 0 for mean in line], marker=marker, capsize=3, label=label
        )
    axes.set(title=title, xlabel="missing rate", ylabel="RSE (mean and standard deviation)", ylim=0)
    axes.set_xticks(sorted({float(mean.key.missing_rate) for mean in means}))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=150)
    return file.getvalue()


class Study:
    def __init__(self, input: Path, folder: Path, design: Design, stack: ExitStack) -> None:
        """Checks what can be checked, and holds `folder` against other runs until `stack` closes."""
        source = open_source(input, design.options.limits, stack, design.options.selection)
        self.trials = list(design.trials(source.path.absolute(), _step_lengths(source, design)))
        make_writable_folder(folder)
        stack.enter_context(scratch_for(folder / "pictures"))
        self.results = StudyFolder(folder, source.path, design.options)
        guard = Guard([input])
        for name in ("results.csv", "pictures", SHEET, PLOT_BY_STEP, PLOT_BY_METHOD):
            guard.claim(folder / name, f"the study's {name}")
        make_writable_folder(folder / "pictures")
        self._threads = design.options.method.threads
        self._piped = streams.is_piped_input(input)
        self.pending = [
            trial for trial in self.trials if not self.results.has(trial.key, illustrated=trial.illustrated)
        ]

    def run(self, resources: Resources, progress: Progress) -> Generator[Measurement, None, None]:
        """Yields each trial's measurement once it is saved. A failed trial is left for the next run."""
        if self._piped and resources.scheduler is not None:
            raise UsageError("a cluster cannot reach a pipe; use a file on shared storage with --scheduler")
        if not self.pending:
            return
        with closing(resources.run(_attempt, self.pending, self._threads, progress)) as measurements:
            for measurement in measurements:
                if measurement.error is None:
                    self.results.add(measurement)
                yield measurement

    def means(self) -> list[Mean]:
        return self.results.means(trial.key for trial in self.trials)

    def draw(self) -> list[Path]:
        """Writes the sheet and, if `can_plot`, the plots. Returns their paths."""
        shown = [trial.key for trial in self.trials if trial.illustrated]
        shown = [key for key in shown if self.results.has(key, illustrated=True)]
        files = {SHEET: sheet(self.results, shown)} if shown else {}
        for name, means, title in (
            (PLOT_BY_STEP, by_step(self.means()), "{} by step length d"),
            (PLOT_BY_METHOD, by_method(self.means()), "The methods compared"),
        ):
            if means and can_plot():
                files[name] = plot(means, title.format(means[0].key.method) + _manner(means[0].key))
        for name, content in files.items():
            save(self.results.folder / name, content)
        return [self.results.folder / name for name in files]


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


def _step_lengths(source: Source, design: Design) -> tuple[int, ...]:
    """The values of d to try. A run with nothing missing tells the tensor's order, and what does not fit."""
    nothing, largest = replace(design.options.mask, missing_rate=0), 0
    for name in design.methods:
        method = design.method_options(name, max(design.step_lengths or [0]) or None)
        with ExitStack() as stack:
            run = FileRun(source, replace(design.options, mask=nothing, method=method), lambda _: None, stack)
            deque(run.restored(), maxlen=0)
        largest = max(largest, run.pipeline.process.restorer.details.get("d", 0))
    return design.step_lengths or tuple(range(1, largest + 1))


def _attempt(trial: Trial, progress: Progress) -> Measurement:
    try:
        return _measure(trial, progress)
    except Exception as error:
        return trial.failure(error)


def _measure(trial: Trial, progress: Progress) -> Measurement:
    _warm_up(trial.options.method.method)
    with ExitStack() as stack:
        source = open_source(trial.input, trial.options.limits, stack, trial.options.selection)
        run = FileRun(source, trial.options, progress, stack)
        scorer, example = Scorer(run), Example(run)
        seconds = _timed(run.restored(), scorer, example)
        restorer, known_error = run.pipeline.process.restorer, _known_error(run)
        shown = example.pictures() if trial.illustrated else {}
    if not run.pipeline.filled:
        raise InputError("that share of so small an input is nothing; raise --missing-rate")
    if scorer.scores["rse"] is None:
        raise InputError("an input of zeros has no relative error; compare on another")
    ending = {name: restorer.details.get(name) for name in ("iterations", "converged")}
    pictures = {name: _as_png(fitted(picture, LARGEST_SIDE)) for name, picture in shown.items()}
    scores = scorer.scores | {"model_rse": math.hypot(scorer.scores["rse"], known_error)}
    return Measurement(trial.key, {**scores, "seconds": round(seconds, 3), **ending}, pictures)


def _known_error(run: FileRun) -> float:
    """Returns what a fitted model would add to the RSE, in quadrature, without the known samples put back."""
    pipeline, nodata = run.pipeline, run.source.sample_format.nodata
    if not (misfit := pipeline.process.restorer.misfit):
        return 0.0
    planes = (plane for frame in run.truth_frames() for plane in frame)
    norms = (norm(plane[usable(plane, nodata)].astype(np.float64)) for plane in planes)
    return misfit / math.hypot(*norms) * math.sqrt(pipeline.samples - pipeline.filled - pipeline.unfilled)


def _timed(chunks: Iterator[Chunk], *sinks: Sink) -> float:
    """Feeds the sinks, and returns the seconds spent on reading, masking and restoring alone."""
    seconds, started = 0.0, time.perf_counter()
    for chunk in chunks:
        seconds += time.perf_counter() - started
        for sink in sinks:
            sink.add(chunk)
        started = time.perf_counter()
    return seconds


@cache
def _warm_up(method: str) -> None:
    """Loads and compiles a method on a tiny picture, so that its first trial is timed like the others."""
    options = MethodOptions(
        method, estimate=False, max_iter=1 if "max_iter" in METHODS[method].options else None
    )
    samples = np.random.default_rng(0).integers(0, 256, (24, 24, 3), np.uint8)
    missing = np.eye(24, dtype=bool)[..., None]
    restorer = Restorer(options, SampleFormat("rgb", value_range=(0, 255)))
    list(restorer.restore([((samples,), Gaps((missing,), (np.zeros_like(missing),)))]))
