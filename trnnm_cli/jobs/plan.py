"""Turns what the user asked for into jobs: finds the inputs, and refuses clashes before any work starts."""

import os
import re
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from trnnm_cli.core.options import COMMON, FILES, WORK, Progress, option
from trnnm_cli.errors import InputError, OutputError, TrnnmError, UsageError
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.destinations import (
    REPORT_SUFFIX,
    Destination,
    Guard,
    beside,
    entries_of,
    identity,
    is_compressed_fits,
    is_folder,
    make_writable_folder,
    names_folder,
    place_of,
    stem_of,
)
from trnnm_cli.jobs.job import Job, Options
from trnnm_cli.jobs.page.document import is_own_page, names_page
from trnnm_cli.jobs.report import Report
from trnnm_cli.jobs.workers import Resources
from trnnm_cli.media.formats import (
    READ_ONLY_EXTENSIONS,
    data_file,
    envi_header,
    format_named,
    is_sidecar,
    natural_order,
)

Name = str | os.PathLike[str]
_MASK_LABEL = re.compile(r"[._-]mask[._-]?\d*$", re.IGNORECASE)
_OUTPUTS = {"output": "-o", "preview": "--preview", "uncertainty": "--uncertainty"}
OWN_LABELS = (".restored", ".mask", ".preview", ".study", ".uncertainty")


@dataclass(frozen=True)
class Request:
    """Holds what the user asked for. Names stay as typed, since "-" and a trailing slash have meanings."""

    inputs: list[Name]
    options: Options
    output: Name | None = option(
        COMMON, "PATH", "A file, folder, or - for stdout.", absent="NAME.restored.EXT", short="-o", parse=str
    )
    preview: Name | None = option(
        COMMON, "PATH", "Show before and after in a .png, or in a .html where you can draw a mask.", parse=str
    )
    uncertainty: Name | None = option(
        FILES,
        "PATH",
        "Write each sample's standard error to a .npy, .tif, .nc or .fits. A batch takes a folder.",
        parse=str,
    )
    report: Name | None = option(
        FILES,
        "PATH",
        "Where the JSON report goes. A .jsonl file, or - for stdout, gets a line for each input.",
        absent="OUTPUT.report.json",
        parse=str,
    )
    no_report: bool = option(FILES, None, "Write no report.", default=False)
    recursive: bool = option(
        WORK, None, "Go into subfolders, and mirror them under -o.", default=False, short="-r"
    )
    skip_existing: bool = option(WORK, None, "Skip inputs whose output exists.", default=False)

    @property
    def report_path(self) -> Path | None:
        return None if self.report is None else streams.path_or_stream(self.report, streams.STDOUT)

    @property
    def page(self) -> Path | None:
        return Path(self.preview) if self.preview and _is_page(self.preview) else None

    @property
    def outputs(self) -> dict[str, Any]:
        """Returns the names that were given for the output, the preview and the uncertainty, by option."""
        return {name: getattr(self, name) for name in _OUTPUTS if getattr(self, name) is not None}

    @property
    def places(self) -> dict[str, Any]:
        """Returns the options that name the output, report and preview, as keywords."""
        return {"output": self.output, "report": self.report, "no_report": self.no_report} | self.outputs


@dataclass(frozen=True)
class Plan:
    jobs: list[Job]
    batch: bool
    """Whether several inputs or a folder were named, however many files were found."""
    warnings: list[str]
    batch_page: Path | None = None

    def run(self, resources: Resources, progress: Progress) -> Generator[Report, None, None]:
        """Yields a report for each job, in the order in which they finish."""
        if self.batch:
            reports = resources.run(_attempt, self.jobs, self.jobs[0].options.method.threads, progress)
            if self.batch_page:
                from trnnm_cli.jobs.page.batch import with_batch_page

                reports = with_batch_page(reports, self.jobs, self.batch_page)
            yield from reports
        elif resources.scheduler is not None:
            with resources.cluster() as cluster:
                job = self.jobs[0]
                options = replace(job.options, method=replace(job.options.method, cluster=cluster))
                yield _attempt(replace(job, options=options), progress)
        else:
            yield _attempt(self.jobs[0], progress)


def _attempt(job: Job, progress: Progress) -> Report:
    """Runs one job and returns its report, also if the job fails."""
    from trnnm_cli.jobs.inpaint import restore_file  # Only workers load the numerical libraries.

    started = time.perf_counter()
    try:
        return restore_file(job, progress)
    except BrokenPipeError:
        raise
    except Exception as error:
        return job.failure(error, seconds=time.perf_counter() - started)


def plan(request: Request) -> Plan:
    options = request.options
    paths = [data_file(streams.path_or_stream(name, streams.STDIN)) for name in request.inputs]
    batch = len(paths) > 1 or (is_folder(paths[0]) and not options.sequence)
    _check_usage(request, paths, batch)
    options.check_side_inputs()
    found, warnings = _find_inputs(request, paths)
    partner = _pairing(found, options.reference, batch)
    is_paired = any(map(is_folder, options.side_inputs))
    jobs = [
        Job(
            input,
            output_destination(input, request.output, options, "restored", subfolder if batch else None),
            options.with_side_inputs(partial(partner, input, subfolder)) if is_paired else options,
            preview_destination(input, request.preview, subfolder if batch else None),
            report_beside=request.report is None and not request.no_report,
            skip_existing=request.skip_existing,
            page=request.places if request.page else None,
            uncertainty=_uncertainty_destination(input, request.uncertainty, subfolder if batch else None),
        )
        for input, subfolder in found
    ]
    sides = (
        (identity(Path(spec.text)), identity(job.input)) for job in jobs for spec in job.options.mask_files
    )
    taken = {mask for mask, input in sides if mask and mask != input}  # Another input's mask is no input.
    jobs = [job for job in jobs if identity(job.input) not in taken]
    batch_page = request.page if batch else None
    _check_clashes(request, jobs, batch_page)
    for name, destination in ((request.output, jobs[0].output), (request.preview, jobs[0].preview)):
        if name is not None and destination and destination.make_folder:
            make_writable_folder(Path(name))
    return Plan(jobs, batch, warnings, batch_page)


def lone_input(name: str, options: Options) -> Path:
    """Checks and returns the input of a command that takes only one."""
    path = streams.path_or_stream(name, streams.STDIN)
    if not name or (is_folder(path) and not options.sequence):
        raise UsageError(f"{name!r} is not a file; name one, or add --sequence for a folder of frames")
    streams.refuse_terminal(path)
    options.check_side_inputs()
    return path


def output_destination(
    input: Path, output: Name | None, options: Options, label: str, subfolder: Path | None = None
) -> Destination:
    """Returns the destination of the output for `input`. `subfolder` is None outside a batch."""
    format, sequence = options.format, options.sequence and is_folder(input)
    if sequence and format == "dpx" and any(format_named(one.suffix) == "dpx" for one in entries_of(input)):
        format = "sequence"  # A film scan stays a file for each frame.
    as_frames = format == "sequence" or (sequence and format is None)
    if output is not None and subfolder is None and (as_frames or not names_folder(output)):
        return Destination.named(output, format, sequence=sequence)
    if streams.is_piped_input(input):
        raise UsageError("a piped input has no name to give its output; add -o FILE, or -o - for a pipe")
    folder = input.parent if output is None else Path(output) / (subfolder or "")
    if output is None or identity(folder) == identity(input.parent) is not None:
        return Destination.from_stem(beside(input, label), format)
    return Destination.from_stem(folder / stem_of(input), format, make_folder=True)


def preview_destination(
    input: Path, preview: Name | None, subfolder: Path | None = None
) -> Destination | None:
    """Returns the destination of the preview for `input`, or None if one page covers the whole batch."""
    if preview is None:
        return None
    if _is_page(preview):
        return Destination(Path(preview), "html") if subfolder is None else None
    if preview and (subfolder is not None or names_folder(preview)):
        stem = Path(preview) / (subfolder or "") / f"{stem_of(input)}.preview"
        return Destination.from_stem(stem, "png", make_folder=True)
    if preview != "-" and format_named(Path(preview).suffix) in ("png", "jpeg", "webp"):
        return Destination.named(preview, None)
    raise UsageError(
        f"--preview {preview} is not the name of a page or picture; end it in .html, .png, .jpg or .webp"
    )


def _uncertainty_destination(input: Path, name: Name | None, subfolder: Path | None) -> Destination | None:
    if name is None:
        return None
    if subfolder is None and not names_folder(name):
        if name == "-" or format_named(Path(name).suffix) is None:
            raise UsageError(f"--uncertainty {name} is not the name of an array; end it in .npy, .tif or .nc")
        return Destination.named(name, None)
    stem = Path(name) / (subfolder or "") / f"{stem_of(input)}.uncertainty"
    return Destination.from_stem(stem, None, make_folder=True)


def _is_page(preview: Name) -> bool:
    return names_page(preview) and not names_folder(preview)


def _check_usage(request: Request, paths: list[Path], batch: bool) -> None:
    if "" in (*request.inputs, *request.outputs.values(), request.report):
        raise UsageError("a file name is empty; check the command's variables and quotes")
    if request.report is not None and request.no_report:
        raise UsageError("--report and --no-report contradict each other; leave one out")
    if request.report is not None and names_folder(request.report):
        raise OutputError(f"cannot write the report {request.report}: it is a folder; give a file name")
    if request.recursive and request.options.sequence:
        raise UsageError("--recursive does not go with --sequence; name each folder of frames")
    if not batch:
        streams.refuse_terminal(paths[0])
        return
    if streams.STDIN in paths or any(map(streams.is_piped_input, request.options.side_inputs)):
        raise UsageError("a pipe cannot be part of a batch; save it to a file, or give a single input")
    for key, name in request.outputs.items():
        flag, path = _OUTPUTS[key], streams.path_or_stream(name, streams.STDOUT)
        if not names_folder(name) and (streams.is_stream(path) or format_named(path.suffix)):
            hint = "" if request.options.sequence else "; frames of one clip need --sequence"
            page = ", or a page, look.html" * (flag == "--preview")
            raise UsageError(
                f"{flag} {name} is one file; give a batch a folder, such as {flag} out/{page}{hint}"
            )


def _find_inputs(request: Request, paths: list[Path]) -> tuple[list[tuple[Path, Path]], list[str]]:
    """Returns each input once with the subfolder where it was found, and warnings about skipped files."""
    written = map(Path, request.outputs.values())
    excluded = {identity(path) for path in (*written, *request.options.side_inputs)} - {None}
    found: dict[str, tuple[Path, Path]] = {}
    unknown = []
    for path in paths:
        if is_folder(path) and not request.options.sequence:
            for file in _files_in(path, excluded, recursive=request.recursive):
                if is_folder(file) or (_is_media_name(file) and (file.is_file() or not file.exists())):
                    subfolder = Path() if file == path else file.parent.relative_to(path)
                    found.setdefault(place_of(file), (file, subfolder))
                else:
                    unknown.append(file)
        elif len(paths) == 1 or not is_own_page(path):  # A shell's * also matches the last run's page.
            found.setdefault(place_of(path), (path, Path()))
    if request.skip_existing:  # A shell pattern such as *.png also matches what the last run wrote.
        outputs = {place_of(beside(path, "restored")) for path, _ in found.values()}
        found = {place: item for place, item in found.items() if place.rpartition(".")[0] not in outputs}
    if not found:
        raise InputError(
            f"{paths[0]} holds no pictures or videos besides earlier outputs and hidden files; "
            f"name the files themselves{'' if request.recursive else ', or add --recursive'}"
        )
    others = f" and {len(unknown) - 1} more" if len(unknown) > 1 else ""
    warnings = [f"passed over {file}{others}: not named like a picture or video" for file in unknown[:1]]
    return list(found.values()), warnings


def _check_clashes(request: Request, jobs: list[Job], batch_page: Path | None) -> None:
    by_job = (path for job in jobs for path in (job.input, *job.options.side_inputs))
    read = list(dict.fromkeys([*request.options.side_inputs, *by_job]))
    guard = Guard(read)
    if report := request.report_path:
        guard.claim(report, "the report")
    if batch_page:
        guard.claim(batch_page, "the preview")
    # Only an output that shares its stem with another file can clash, so only its input is opened.
    stems = Counter(place_of(job.output.path) for job in jobs)
    for path in (*read, *filter(None, [report]), *(job.preview.path for job in jobs if job.preview)):
        for place in {place_of(path), place_of(Path(os.path.realpath(path)))}:
            stems.update({place, place.rpartition(".")[0]})
    for job in jobs:
        name = streams.described(job.input)
        if job.preview:
            guard.claim(job.preview.path, f"the preview of {name}")
        if job.uncertainty:
            guard.claim(job.uncertainty.path, f"the uncertainty of {name}")
        if job.output.format or streams.is_stream(job.output.path):
            output: Path | None = job.output.path
        else:
            output = _settled_output(job) if stems[place_of(job.output.path)] > 1 else None
        if output:
            guard.claim(output, f"the output of {name}")


def _settled_output(job: Job) -> Path | None:
    from trnnm_cli.media.files import default_extension, open_media

    try:
        source = open_media(job.input, job.options.limits, selection=job.options.selection)
        return job.output.settled(default_extension(source))[0]
    except TrnnmError:  # The job will report this error when it runs, and write nothing.
        return None


def for_cluster(request: Request) -> Request:
    """Makes the request's paths absolute, since each worker has its own working folder."""

    def absolute(name: Name) -> str:
        path = streams.path_or_stream(name, streams.STDIN)
        if streams.is_piped_input(path) or streams.is_stream(path):
            raise UsageError("a cluster cannot reach a pipe; use files on shared storage with --scheduler")
        return f"{path.absolute()}{os.sep if names_folder(name) else ''}" if name else ""

    inputs: list[Name] = [absolute(name) for name in request.inputs]
    options = request.options.with_side_inputs(lambda path: Path(absolute(path)))
    outputs: dict[str, Any] = {key: absolute(name) for key, name in request.outputs.items()}
    return replace(request, inputs=inputs, options=options, **outputs)


def _files_in(folder: Path, excluded: set[tuple[int, int] | None], *, recursive: bool) -> Iterator[Path]:
    """Walks a folder, passing over whatever an earlier run has written."""
    try:
        entries = sorted(folder.iterdir(), key=natural_order)
    except OSError:
        yield folder  # Its job will report the error, and the other inputs go on.
        return
    names = {entry.name for entry in entries}
    for entry in entries:
        if _is_not_an_input(entry, names) or identity(entry) in excluded:
            continue
        if not is_folder(entry):
            yield entry
        elif recursive and not entry.is_symlink():
            yield from _files_in(entry, excluded, recursive=True)


def _pairing(
    found: list[tuple[Path, Path]], reference: str | None, batch: bool
) -> Callable[[Path, Path, Path], Path]:
    """Returns a function that gives an input its own mask or reference, where a folder of them was named."""
    inputs, by_stem = {identity(input) for input, _ in found}, cache(_entries_by_stem)

    def partner(input: Path, subfolder: Path, named: Path) -> Path:
        if not is_folder(named):
            return named
        for folder in (named / subfolder, named):
            stems, stem = by_stem(folder), stem_of(input)
            matches = [] if reference and named == Path(reference) else stems[f"{stem}.mask"]
            # Another input can be a partner only if it is named as a mask.
            matches = matches or [one for one in stems[stem] if identity(one) not in inputs]
            matches = [match for match in matches if match.name == input.name] or matches
            if len(matches) > 1:
                raise InputError(f"both {matches[0]} and {matches[1]} go with {input}; keep one of them")
            if matches:
                return matches[0]
        # If no file matches, a single clip takes the folder as frames. In a batch, that input fails.
        return named / subfolder / input.name if batch else named

    return partner


def _entries_by_stem(folder: Path) -> defaultdict[str, list[Path]]:
    stems = defaultdict(list)
    for entry in entries_of(folder):
        if _is_media_name(entry) or is_folder(entry):
            for stem in {stem_of(entry), _MASK_LABEL.sub(".mask", stem_of(entry))}:
                stems[stem].append(entry)
    return stems


def _is_media_name(path: Path) -> bool:
    if not path.suffix or format_named(path.suffix) == "envi":  # Only a header tells .dat to be a cube.
        return envi_header(path) is not None and not is_sidecar(path)
    suffix = path.suffix.lower()
    return bool(format_named(suffix) or suffix in READ_ONLY_EXTENSIONS or is_compressed_fits(path))


def _is_not_an_input(entry: Path, names: set[str]) -> bool:
    return (
        entry.name.startswith(".")
        or entry.suffix in (".json", ".jsonl")
        or (names_page(entry) and not is_folder(entry))
        or is_sidecar(entry)
        or stem_of(entry).endswith(OWN_LABELS)
        or entry.name + REPORT_SUFFIX in names
    )
