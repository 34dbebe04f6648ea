"""`trnnm mask`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from trnnm_cli.cli import options as shared
from trnnm_cli.cli.options import FILES, option
from trnnm_cli.errors import UsageError
from trnnm_cli.jobs.files import streams
from trnnm_cli.jobs.plan import lone_input, output_target
from trnnm_cli.jobs.recipe import Recipe
from trnnm_cli.media.options import Encoding

EXAMPLES = shared.examples(
    "trnnm mask scan.png -o mask.png",
    "trnnm mask photo.png --mask stripes --missing-rate 0.5 --damaged broken.png",
    "trnnm mask clip.mp4 -o masks.npy",
)


def mask(
    input: shared.Input,
    output: Annotated[
        str | None,
        option(FILES, "PATH", "The mask, or - for stdout.", "--output", "-o", default="NAME.mask.EXT"),
    ] = None,
    damaged: Annotated[
        str | None, option(FILES, "PATH", "Also write the input with its missing samples blanked.")
    ] = None,
    format: shared.Format = None,
    sequence: shared.Sequence = False,
    quiet: shared.Quiet = False,
    mask: shared.Mask = "auto",
    invert_mask: shared.InvertMask = False,
    dilate: shared.Dilate = 0,
    max_gap: shared.MaxGap = None,
    missing_rate: shared.MissingRate = None,
    stripes: shared.Stripes = None,
    stripe_width: shared.StripeWidth = None,
    seed: shared.Seed = None,
    static: shared.Static = False,
    codec: shared.Codec = None,
    crf: shared.Crf = None,
    limit_scale: shared.LimitScale = 1.0,
) -> None:
    """Write the mask that inpaint would use: white where samples are missing."""
    recipe = shared.recipe_from(locals())
    if damaged is None and recipe.encoding != Encoding():
        raise UsageError("--codec and --crf are for the --damaged file; add that, or leave them out")
    _run(lone_input(input, recipe), output, damaged, recipe, quiet)


def _run(input: Path, output: str | None, damaged: str | None, recipe: Recipe, quiet: bool) -> None:
    from trnnm_cli.cli.summary import left_alone, percent, show_fields, what_was_found
    from trnnm_cli.cli.terminal import Terminal
    from trnnm_cli.jobs.steps.masking import write_mask

    terminal = Terminal(quiet=quiet)
    target = output_target(input, output, recipe, "mask")
    damaged_target = (
        None if damaged is None else output_target(input, damaged, replace(recipe, format=None), "damaged")
    )
    with terminal.working("Marking") as bar:
        result = write_mask(input, target, damaged_target, recipe, bar)
    terminal.say(f"{streams.described(input)} -> {streams.described(result.mask)}", "Marked ", "bold green")
    show_fields(
        terminal,
        {
            "found": what_was_found(result.found),
            "missing": percent(result.coverage.missing_rate),
            "left alone": left_alone(result.coverage.void, result.coverage.samples),
            "damaged": streams.described(result.damaged) if result.damaged else None,
        },
    )
    for warning in result.warnings:
        terminal.warning(warning)
