"""`trnnm inpaint` for one input, as a function."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from trnnm_cli.errors import UsageError
from trnnm_cli.jobs.listener import Listener
from trnnm_cli.jobs.plan import Name, Request, plan
from trnnm_cli.jobs.recipe import Recipe
from trnnm_cli.jobs.report import report_file
from trnnm_cli.jobs.steps.inpainting import inpaint


@dataclass(frozen=True)
class FileResult:
    output: Path
    report: dict[str, Any]
    """The keys and values of the JSON report."""


def inpaint_file(
    input: Name,
    output: Name | None = None,
    *,
    mask: Name = "auto",
    preview: Name | None = None,
    report: Name | None = None,
    no_report: bool = False,
    skip_existing: bool = False,
    **options: Any,
) -> FileResult:
    """Restores one picture or clip, and writes the files that the command would.

    The options are named as the flags, with underscores: `method`, `d`, `missing_rate`, `reference`,
    `estimate=False` and so on; `shape` and `alpha` are sequences of numbers. A report's `settings` are such
    options. Raises UsageError, InputError or OutputError, and prints nothing.
    """
    recipe = Recipe.from_options(mask=mask, **options)
    request = Request([input], recipe, output, preview, report, no_report, skip_existing=skip_existing)
    planned = plan(request)
    if planned.batch:
        raise UsageError(f"{input} is a folder; pass each file in turn, or sequence=True for one clip")
    with report_file(request.report_path, batch=False) as add:
        result = inpaint(planned.jobs[0], Listener())
        add(result)
    assert result.output is not None
    return FileResult(Path(result.output), result.as_dict())
