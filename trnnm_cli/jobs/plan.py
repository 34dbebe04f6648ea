"""Turns what the user asked for into jobs, and refuses clashes before any work starts."""

import os
from collections import Counter
from collections.abc import Generator
from dataclasses import dataclass, replace
from pathlib import Path

from trnnm_cli.errors import InputError, OutputError, TrnnmError, UsageError
from trnnm_cli.jobs.files import streams
from trnnm_cli.jobs.files.discovery import Pairs, Scan
from trnnm_cli.jobs.files.target import (
    Guard,
    Target,
    beside,
    identity,
    is_folder,
    make_writable_folder,
    names_folder,
    place_of,
    stem_of,
)
from trnnm_cli.jobs.job import Job
from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.pools.resources import Resources
from trnnm_cli.jobs.recipe import Recipe
from trnnm_cli.jobs.report import Report
from trnnm_cli.media.options import format_named

Name = str | os.PathLike[str]


@dataclass(frozen=True)
class Request:
    """Names are as the user gave them, since "-" and a trailing slash mean something."""

    inputs: list[Name]
    recipe: Recipe
    output: Name | None = None
    preview: Name | None = None
    report: Name | None = None
    no_report: bool = False
    recursive: bool = False
    skip_existing: bool = False

    @property
    def report_path(self) -> Path | None:
        return None if self.report is None else streams.path_or_stream(self.report, streams.STDOUT)


@dataclass(frozen=True)
class Plan:
    jobs: list[Job]
    batch: bool
    """Several inputs or a folder of them were asked for, however many were found."""
    warnings: list[str]

    def run(self, resources: Resources, listener: Listener) -> Generator[Report, None, None]:
        """Yields a report for each job, in the order in which they finish."""
        if self.batch or resources.scheduler is not None:
            yield from resources.run(self.jobs, listener)
        else:
            yield self.jobs[0].run(listener)


def plan(request: Request) -> Plan:
    recipe = request.recipe
    paths = [streams.path_or_stream(name, streams.STDIN) for name in request.inputs]
    batch = len(paths) > 1 or (is_folder(paths[0]) and not recipe.sequence)
    _check_usage(request, paths, batch)
    recipe.check_companions()
    found, warnings = _find_inputs(request, paths)
    pairs = {path: Pairs(path) for path in recipe.companions if is_folder(path)}

    def companion(path: Path | None, input: Path, subfolder: Path) -> Path | None:
        if path is None or path not in pairs:
            return path
        # Without a partner, the folder holds the frames of a lone clip; in a batch that input fails.
        return pairs[path].partner(input, subfolder) or (path / subfolder / input.name if batch else path)

    jobs = []
    for input, subfolder in found:
        mask, reference = (companion(path, input, subfolder) for path in (recipe.mask_file, recipe.reference))
        jobs.append(
            Job(
                input,
                output_target(input, request.output, recipe, "restored", subfolder if batch else None),
                recipe.with_companions(mask, reference) if pairs else recipe,
                _preview_target(input, request.preview, subfolder, batch),
                report_beside=request.report is None and not request.no_report,
                skip_existing=request.skip_existing,
            )
        )
    _check_clashes(request, jobs)
    for name, target in ((request.output, jobs[0].target), (request.preview, jobs[0].preview)):
        if name is not None and target and target.make_folder:
            make_writable_folder(Path(name))
    return Plan(jobs, batch, warnings)


def lone_input(name: str, recipe: Recipe) -> Path:
    """The input of a command that takes only one."""
    path = streams.path_or_stream(name, streams.STDIN)
    if not name or (is_folder(path) and not recipe.sequence):
        raise UsageError(f"{name!r} is not a file; name one, or add --sequence for a folder of frames")
    streams.refuse_terminal(path)
    recipe.check_companions()
    return path


def output_target(
    input: Path, output: Name | None, recipe: Recipe, label: str, subfolder: Path | None = None
) -> Target:
    """Where `-o` sends the output of `input`. Only a batch has a `subfolder`."""
    format, sequence = recipe.format, recipe.sequence and is_folder(input)
    as_frames = format == "sequence" or (sequence and format is None)
    if output is not None and subfolder is None and (as_frames or not names_folder(output)):
        return Target.named(output, format, sequence=sequence)
    if streams.is_piped_input(input):
        raise UsageError("a piped input has no name to give its output; add -o FILE, or -o - for a pipe")
    folder = input.parent if output is None else Path(output) / (subfolder or "")
    if output is None or identity(folder) == identity(input.parent) is not None:
        return Target.from_stem(beside(input, label), format)
    return Target.from_stem(folder / stem_of(input), format, make_folder=True)


def _preview_target(input: Path, preview: Name | None, subfolder: Path, batch: bool) -> Target | None:
    if preview is None:
        return None
    if batch or names_folder(preview):
        stem = Path(preview) / subfolder / f"{stem_of(input)}.preview"
        return Target.from_stem(stem, "png", make_folder=True)
    if preview != "-" and format_named(Path(preview).suffix) in ("png", "jpeg", "webp"):
        return Target.named(preview, None)
    raise UsageError(f"--preview {preview} is not the name of a picture; end it in .png, .jpg or .webp")


def _check_usage(request: Request, paths: list[Path], batch: bool) -> None:
    if "" in (*request.inputs, request.output, request.preview, request.report):
        raise UsageError("a file name is empty; check the command's variables and quotes")
    if request.report is not None and request.no_report:
        raise UsageError("--report and --no-report contradict each other; leave one out")
    if request.report is not None and names_folder(request.report):
        raise OutputError(f"cannot write the report {request.report}: it is a folder; give a file name")
    if request.recursive and request.recipe.sequence:
        raise UsageError("--recursive does not go with --sequence; name each folder of frames")
    if not batch:
        streams.refuse_terminal(paths[0])
        return
    if streams.STDIN in paths or any(map(streams.is_piped_input, request.recipe.companions)):
        raise UsageError("a pipe cannot be part of a batch; save it to a file, or give a single input")
    for flag, name in (("-o", request.output), ("--preview", request.preview)):
        if name is None or names_folder(name):
            continue
        path = streams.path_or_stream(name, streams.STDOUT)
        if streams.is_stream(path) or format_named(path.suffix):
            hint = "" if request.recipe.sequence else "; frames of one clip need --sequence"
            raise UsageError(f"{flag} {name} is one file; give a batch a folder, such as {flag} out/{hint}")


def _find_inputs(request: Request, paths: list[Path]) -> tuple[list[tuple[Path, Path]], list[str]]:
    """Each input once, with the subfolder in which it was found, and warnings about the rest."""
    written = [Path(name) for name in (request.output, request.preview) if name is not None]
    scan = Scan(recursive=request.recursive, excluded=[*written, *request.recipe.companions])
    found: dict[str, tuple[Path, Path]] = {}
    for path in paths:
        if is_folder(path) and not request.recipe.sequence:
            for file in scan.inputs_in(path):
                subfolder = Path() if file == path else file.parent.relative_to(path)
                found.setdefault(place_of(file), (file, subfolder))
        else:
            found.setdefault(place_of(path), (path, Path()))
    if request.skip_existing:  # A shell pattern such as *.png also matches what the last run wrote.
        outputs = {place_of(beside(path, "restored")) for path, _ in found.values()}
        found = {place: item for place, item in found.items() if place.rpartition(".")[0] not in outputs}
    if not found:
        raise InputError(
            f"{paths[0]} holds no pictures or videos besides earlier outputs and hidden files; "
            f"name the files themselves{'' if request.recursive else ', or add --recursive'}"
        )
    warnings = []
    if scan.unknown:
        others = f" and {len(scan.unknown) - 1} more" if len(scan.unknown) > 1 else ""
        warnings.append(f"passed over {scan.unknown[0]}{others}: not named like a picture or video")
    return list(found.values()), warnings


def _check_clashes(request: Request, jobs: list[Job]) -> None:
    read = [*request.recipe.companions]
    for job in jobs:
        read += [job.input, *job.recipe.companions]
    read = list(dict.fromkeys(read))
    guard = Guard(read)
    if report := request.report_path:
        guard.claim(report, "the report")
    # Only an output that shares its stem with another file can clash, so only its input is opened.
    stems = Counter(place_of(job.target.path) for job in jobs)
    for path in (*read, *filter(None, [report]), *(job.preview.path for job in jobs if job.preview)):
        for place in {place_of(path), os.path.realpath(path)}:
            stems.update({place, place.rpartition(".")[0]})
    for job in jobs:
        name = streams.described(job.input)
        if job.preview:
            guard.claim(job.preview.path, f"the preview of {name}")
        if job.target.format or streams.is_stream(job.target.path):
            output: Path | None = job.target.path
        else:
            output = _settled_output(job) if stems[place_of(job.target.path)] > 1 else None
        if output:
            guard.claim(output, f"the output of {name}")


def _settled_output(job: Job) -> Path | None:
    from trnnm_cli.media.files import default_extension, open_media

    try:
        return job.target.settled(default_extension(open_media(job.input, job.recipe.limits)))[0]
    except TrnnmError:  # It will fail in its turn, and write nothing.
        return None


def for_cluster(request: Request) -> Request:
    """The request with absolute paths, which mean the same in every worker's folder."""

    def absolute(name: Name) -> str:
        path = streams.path_or_stream(name, streams.STDIN)
        if streams.is_piped_input(path) or streams.is_stream(path):
            raise UsageError("a cluster cannot reach a pipe; use files on shared storage with --scheduler")
        return f"{path.absolute()}{os.sep if names_folder(name) else ''}" if name else ""

    recipe = request.recipe
    mask, reference = (path and Path(absolute(path)) for path in (recipe.mask_file, recipe.reference))
    return replace(
        request,
        inputs=[absolute(name) for name in request.inputs],
        recipe=recipe.with_companions(mask, reference),
        output=None if request.output is None else absolute(request.output),
        preview=None if request.preview is None else absolute(request.preview),
    )
