"""Builds the command that repeats a run, as words that the page quotes. Imports no numerical library."""

import os
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from trnnm_cli.core.options import flag
from trnnm_cli.errors import UsageError
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.destinations import stem_of
from trnnm_cli.jobs.job import Options

LONGEST_STEM = 50
SEARCHES = ("strokes", "specks")


def command_words(input: Path, options: Options, places: Mapping[str, Any]) -> list[str]:
    """Returns the command's words. `places` holds the options that name outputs, such as `output`."""
    name = streams.shown(input)
    words = ["trnnm", "inpaint", f"./{name}" if name.startswith("-") and input != streams.STDIN else name]
    for key, value in (_needed(options) | {key: value for key, value in places.items() if value}).items():
        if isinstance(value, bool):
            words.append(flag(key if value else f"no_{key}"))
            continue
        if isinstance(value, tuple) and not isinstance(value[0], str):
            value = ",".join(map(str, value))
        for one in value if isinstance(value, tuple) else [value]:
            text = os.fspath(one) if isinstance(one, os.PathLike) else str(one)
            words += [f"{flag(key)}={text}"] if text.startswith("-") else [flag(key), text]
    return words


def with_search(options: Options, kind: str, *, has_gaps: bool) -> Options | None:
    """Adds a search for `kind`, which the page confines to the drawing by one more --within.

    That flag limits every mask, so the run's own are also given to it. Returns None if this would alter them.
    """
    old = options.mask
    own = tuple(spec.text for spec in old.marking if spec.kind != kind and (has_gaps or spec.kind != "auto"))
    if own and (old.simulated or old.invert_mask or old.dilate):
        return None
    return replace(options, mask=replace(old, mask=kind, add_mask=own, within=old.within or own).resolved())


def earlier_erasure(options: Options) -> tuple[Options, bytes | None]:
    """Takes the --protect file that a page saved out of the options, and returns its compressed rows.

    Such a file is known by the checksum in its name. The next page starts from it, and saves its successor.
    """
    for text in reversed(options.mask.protect):
        if match := re.search(r"\.erased\.([0-9a-f]{8})\.mask\.png$", text):
            rows = Path(text).read_bytes()[41:-16]  # The PNG has one data chunk, straight after its header.
            if zlib.crc32(rows) == int(match[1], 16):
                others = tuple(other for other in options.mask.protect if other != text)
                return replace(options, mask=replace(options.mask, protect=others)), rows
    return options, None


def download_stem(input: Path) -> str:
    """Returns a start for the names of saved masks, which browsers accept as it is."""
    return re.sub(r"[^\w.-]+", "_", stem_of(input))[:LONGEST_STEM].strip("._-") or "input"


@lru_cache(1)  # The inputs of a batch mostly share their options.
def _needed(options: Options) -> dict[str, Any]:
    """Returns the fewest keywords that give these options. Threads do not affect the result."""
    keywords = options.keywords() | {"threads": None}
    wanted = Options.from_keywords(**keywords)
    for key in reversed(list(keywords)):
        others = {name: value for name, value in keywords.items() if name != key}
        with suppress(UsageError):
            if Options.from_keywords(**others) == wanted:
                keywords = others
    return keywords
