"""Prints reports in plain words: a summary for one input, or a line each and a table for a batch."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from trnnm_cli.cli.terminal import Terminal
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.job import Job
from trnnm_cli.jobs.report import Report

if TYPE_CHECKING:
    from trnnm_cli.jobs.mask_export import MaskResult
    from trnnm_cli.jobs.study import Mean

FAILURES_REPEATED = 10
SCREENFUL = 20


def percent(share: float) -> str:
    """Formats a share as a percentage, without rounding a small one to 0%."""
    return "under 0.01%" if 0 < share < 1e-4 else f"{share * 100:.3g}%"


def show_fields(terminal: Terminal, fields: dict[str, str | None]) -> None:
    for name, text in fields.items():
        if text:
            terminal.say(text, f"  {name:<11}", "dim")


def what_was_found(sentence: str | None) -> str | None:
    return sentence and sentence.removeprefix("Found ").removesuffix(".")


def left_alone(unfilled: int | None, samples: int | None) -> str | None:
    return f"{percent(unfilled / samples)}, neither filled nor used" if unfilled and samples else None


def show_summary(terminal: Terminal, report: Report, job: Job) -> None:
    if report.status != "ok":
        _show_line(terminal, report)
        return
    unchanged = "Nothing changed in " if report.filled else "Nothing to fill in "
    verb = "Restored " if report.has_changes else unchanged
    terminal.say(f"{_route(report)} in {report.seconds:.1f} s", verb, "bold green")
    frames = f", {report.frames:,} frames" if report.frames != 1 else ""
    show_fields(
        terminal,
        {
            "axes": report.axes,
            "method": _method(report),
            "blend": _blend(report.details.get("weights") or {}),
            "found": what_was_found(report.found),
            "evened out": _evened_out(report),
            "missing": f"{percent(report.missing_rate or 0)} of {report.width}×{report.height}{frames}",
            "left alone": left_alone(report.unfilled, report.samples),
            "textured": _textured(report),
            "measured": _measured(report),
            "estimate": _estimate(report) if report.settings["estimate"] and report.filled else None,
            "output": "lossy, so known samples have changed a little too" if report.lossy else None,
            "error bars": str(job.uncertainty.path) if job.uncertainty and job.uncertainty.format else None,
            "preview": str(job.preview.path) if job.preview else None,
        },
    )
    for warning in report.warnings:
        terminal.warning(warning)


def show_mask_summary(terminal: Terminal, input: Path, result: "MaskResult") -> None:
    terminal.say(f"{streams.described(input)} -> {streams.described(result.mask)}", "Marked ", "bold green")
    show_fields(
        terminal,
        {
            "found": what_was_found(result.found),
            "missing": percent(result.coverage.missing_rate),
            "left alone": left_alone(result.coverage.excluded, result.coverage.samples),
            "damaged": streams.described(result.damaged) if result.damaged else None,
            "preview": str(result.preview or ""),
        },
    )
    for warning in result.warnings:
        terminal.warning(warning)


def _route(report: Report) -> str:
    input = "standard input" if report.input == "-" else report.input
    return f"{input} -> {'standard output' if report.output == '-' else report.output}"


def _method(report: Report) -> str:
    details = report.details
    parts = [report.method]
    parts += [f"{name} {details[name]}" for name in ("effort", "rank") if details.get(name)]
    if details.get("classes"):
        parts.append("as a class map")
    if details.get("series"):
        parts.append("as a time series")
    if details.get("d"):
        parts.append(f"d={details['d']}")
    if shape := details.get("tensor_shape"):
        parts.append(f"tensor {'×'.join(map(str, shape))}")
    if iterations := details.get("iterations"):
        parts.append(f"{iterations} iteration{'s' * (iterations != 1)}")
    return ", ".join(parts)


def _evened_out(report: Report) -> str | None:
    if not report.corrected:
        return None if report.corrected is None else "nothing: found no uneven lines"
    return (
        f"{report.uneven}: changed {report.corrected:,} known samples, "
        f"by {report.mean_correction:.3g} on average and {report.largest_correction:.3g} at most"
    )


def _textured(report: Report) -> str | None:
    if not (report.textured and report.filled):
        return None
    return f"{percent(report.textured / report.filled)} of the fill, which is plausible rather than measured"


def _blend(weights: dict[str, float]) -> str:
    largest_first = sorted(weights.items(), key=lambda item: -item[1])
    return ", ".join(f"{weight:.0%} {name}" for name, weight in largest_first if weight > 0.005)


def _measured(report: Report) -> str | None:
    scores = (("RSE {:.4g}", report.rse), ("PSNR {:.2f} dB", report.psnr), ("SSIM {:.4f}", report.ssim))
    return ", ".join(form.format(value) for form, value in scores if value is not None) or None


def _estimate(report: Report) -> str | None:
    if report.estimated_rse is None:
        return report.estimate_note and f"none: {report.estimate_note}"
    size = f"{float(f'{report.estimated_rmse:.2g}'):g} {report.units or ''}".strip()
    return (
        f"the filled samples are probably about {size} off (RMSE); estimated RSE {report.estimated_rse:.2g}"
    )


def _show_line(terminal: Terminal, report: Report) -> None:
    if report.status == "failed":
        terminal.error(report.error or "")
    else:
        terminal.say(f"{report.input}: {report.output} exists", "Skipped ", "dim")


def show_means(terminal: Terminal, means: list["Mean"]) -> None:
    published = means[0].key.as_published
    terminal.table(
        ("Method", "Missing", "Mean RSE", "Spread", *["Model RSE"] * published, "Time (s)", "Runs"),
        (
            (
                mean.key.label + " *" * bool(mean.unconverged),
                percent(float(mean.key.missing_rate)),
                _figure(mean.rse),
                _figure(mean.deviation),
                *[_figure(mean.model_rse)] * published,
                f"{mean.seconds:.2f}",
                str(mean.runs),
            )
            for mean in means
        ),
    )
    if published:
        terminal.say("As published: the authors' starts and weights. Model RSE also scores known samples.")
    if any(mean.unconverged for mean in means):
        terminal.say("* had not converged in some runs; --max-iter allows more iterations")


def _figure(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.1e}" if 0 < value < 1e-4 else f"{value:.4f}"


@dataclass
class _Row:
    files: int = 0
    missing: float = 0.0
    seconds: float = 0.0


class BatchSummary:
    """Shows a batch's reports as they come, and keeps only their sums."""

    def __init__(self, terminal: Terminal) -> None:
        self._terminal = terminal
        self._rows = {
            name: _Row() for name in ("restored", "unchanged", "nothing missing", "skipped", "failed")
        }
        self._failures: list[str] = []
        self._method = ""
        self._started = time.perf_counter()

    @property
    def failed(self) -> int:
        return self._rows["failed"].files

    def add(self, report: Report) -> None:
        done = "restored" if report.has_changes else "unchanged" if report.filled else "nothing missing"
        row = self._rows[done if report.status == "ok" else report.status]
        row.files += 1
        row.missing += report.missing_rate or 0
        row.seconds += report.seconds or 0
        self._method = report.method
        if report.status == "ok":
            self._terminal.say(f"{_route(report)}: {_in_brief(report)}", "Done ", "green")
        elif report.status == "skipped":
            _show_line(self._terminal, report)
        else:
            error = report.error or ""
            named = any(f" {report.input}{after}" in f" {error}" for after in " :;")
            self._terminal.error(error if named else f"{report.input}: {error}")
            if len(self._failures) < FAILURES_REPEATED:
                self._failures.append(report.input)
        for warning in report.warnings:
            self._terminal.warning(f"{report.input}: {warning}")

    def show(self) -> None:
        rows = []
        for name, row in self._rows.items():
            if row.files or name == "failed":
                missing = percent(row.missing / row.files) if row.missing else ""
                rows.append((name, f"{row.files:,}", missing, f"{row.seconds:.1f}"))
        self._terminal.table(("Result", "Files", "Mean missing", "Work (s)"), rows)
        files = sum(row.files for row in self._rows.values())
        seconds = time.perf_counter() - self._started
        self._terminal.say(f"{files:,} input{'s' * (files != 1)} in {seconds:.1f} s, method {self._method}")
        if self.failed and files > SCREENFUL:
            rest = self.failed - len(self._failures)
            self._terminal.say(
                ", ".join(self._failures) + (f" and {rest} more" if rest else ""), "Failed: ", "red"
            )


def _in_brief(report: Report) -> str:
    parts = [f"{percent(report.missing_rate or 0)} missing"]
    if report.corrected:
        parts.append(f"{report.corrected:,} samples evened out by {report.mean_correction:.3g} on average")
    if report.unfilled and report.samples:
        parts.append(f"{percent(report.unfilled / report.samples)} left alone")
    if report.textured and report.filled:
        parts.append(f"{percent(report.textured / report.filled)} of the fill textured")
    if report.rse is not None:
        parts.append(f"RSE {report.rse:.4g}")
    elif report.estimated_rse and report.filled:
        parts.append(f"estimated RSE {report.estimated_rse:.2g}")
    if report.lossy:
        parts.append("lossy")
    return ", ".join(parts)
