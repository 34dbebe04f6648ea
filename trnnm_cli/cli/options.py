"""The options that the commands share, with their help."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, TypeVar

import typer

from trnnm_cli.errors import UsageError
from trnnm_cli.jobs.recipe import Recipe
from trnnm_cli.masks.options import Direction
from trnnm_cli.media.options import FORMATS
from trnnm_cli.restore import settings

Item = TypeVar("Item")

FILES = "Files"
MASK = "What is missing"
SIMULATED = "Simulated damage (--mask stripes or pixels)"
METHOD = "Method"
TENSOR = "The paper's method, and those that it compares against"
VIDEO = "Video output"
WORK = "Batches and resources"


def option(panel: str, metavar: str | None, help: str, *names: str, default: str | None = None) -> Any:
    """`default` is shown in the help, for options whose absence has a meaning."""
    text = f"{help} [dim]Default: {default}.[/]" if default else help
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def examples(*lines: str) -> str:
    return "\n".join(["[bold]Examples[/]", *(f"  {line}" for line in lines)])


def recipe_from(parameters: dict[str, Any], **parsed: Any) -> Recipe:
    """Picks a recipe's options out of a command's parameters, which have the same names."""
    known = Recipe().options()
    return Recipe.from_options(
        **{name: value for name, value in parameters.items() if name in known} | parsed
    )


def sizes(text: str | None) -> tuple[int, ...] | None:
    return listed(text, int, "--shape", "16x16x16x16x3", separators=r"[,\sxX×]")


def listed(
    given: str | list[str] | None,
    convert: Callable[[str], Item],
    flag: str,
    like: str,
    separators: str = r"[,\s]",
) -> tuple[Item, ...] | None:
    """Items between commas or spaces, perhaps in brackets, from every use of the flag."""
    if given is None:
        return None
    text = given if isinstance(given, str) else ",".join(given)
    with suppress(ValueError):
        if items := tuple(map(convert, filter(None, re.split(separators, text.strip("()[]"))))):
            return items
    raise UsageError(f"cannot read {flag} {text!r}; write it like {like}")


Input = Annotated[str, typer.Argument(metavar="INPUT", help="A picture, a video, or - for stdin.")]
Format = Annotated[
    str | None,
    option(
        FILES, "NAME", f"Output format: {', '.join(FORMATS)}.", default="by -o's extension, else lossless"
    ),
]
Sequence = Annotated[bool, option(FILES, None, "Take a folder as the frames of one clip.", "--sequence")]
LimitScale = Annotated[
    float, option(WORK, "FACTOR", "Multiply the limits on pixels, bands and frame size.", default="1")
]
Quiet = Annotated[bool, option(FILES, None, "Show only warnings and errors.", "--quiet", "-q")]

Mask = Annotated[
    str,
    option(
        MASK,
        "MASK",
        "[bold]auto[/] finds nodata and dead lines, and [bold]auto:fringes[/] also the colour that they "
        "bled in a JPEG or video; [bold]stripes[/] and [bold]pixels[/] simulate damage; "
        "[bold]nodata[/], [bold]alpha[/], [bold]value:0[/], [bold]rows:10-12,40[/] and [bold]columns:7[/] "
        "(counted from 0) name it; in a file or folder, bright is missing.",
        "--mask",
        "-m",
        default="auto",
    ),
]
InvertMask = Annotated[bool, option(MASK, None, "Swap missing and known.", "--invert-mask")]
Dilate = Annotated[int, option(MASK, "PIXELS", "Grow the mask by this much on every side.", default="0")]
MaxGap = Annotated[int | None, option(MASK, "PIXELS", "Leave wider holes alone: neither filled nor used.")]

MissingRate = Annotated[
    float | None, option(SIMULATED, "SHARE", "Share of the lines or pixels; 0.3 is 30%.", default="0.3")
]
Stripes = Annotated[
    Direction | None,
    option(SIMULATED, "WHICH", "Which lines to remove: rows, columns or both.", default="rows"),
]
StripeWidth = Annotated[int | None, option(SIMULATED, "PIXELS", "Width of each stripe.", default="1")]
Seed = Annotated[int | None, option(SIMULATED, "N", "The same seed gives the same damage.", default="0")]
Static = Annotated[bool, option(SIMULATED, None, "Damage every frame in the same places.", "--static")]

Effort = Annotated[
    settings.Effort | None, option(METHOD, "LEVEL", "For patch: fast, balanced or best.", default="balanced")
]
Shape = Annotated[
    str | None, option(TENSOR, "SIZES", "Reshape to this tensor, such as 16x16x16x16x3.", default="automatic")
]
Rho = Annotated[
    float | None, option(TENSOR, "X", "ADMM penalty; the paper has 1e-5 for 0-255.", default="automatic")
]
Tol = Annotated[float | None, option(TENSOR, "X", "Relative tolerance for stopping.", default="by method")]
MaxIter = Annotated[int | None, option(TENSOR, "N", "Stop after this many iterations.", default="by method")]
Init = Annotated[
    settings.Init | None,
    option(TENSOR, "START", "What the gaps start from: smooth or zero.", default="smooth"),
]
Rank = Annotated[
    int | None, option(TENSOR, "N", "Rank for tr-als; first rank for fbcp.", default="by method")
]

Codec = Annotated[
    str | None, option(VIDEO, "NAME", "Encoder, such as ffv1, h264, h265, vp9 or av1.", default="by format")
]
Crf = Annotated[int | None, option(VIDEO, "N", "Lossy quality; lower is better.", default="by codec")]

Jobs = Annotated[
    int | None, option(WORK, "N", "Worker processes.", "--jobs", "-j", default="one for each allowed CPU")
]
Threads = Annotated[int | None, option(WORK, "N", "Threads in each job.", default="the CPUs, shared out")]
Scheduler = Annotated[
    str | None, option(WORK, "ADDRESS", "Run on a Dask cluster with shared storage, such as tcp://host:8786.")
]
