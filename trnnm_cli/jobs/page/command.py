"""Builds the command that repeats a run, as words that the page quotes. Imports no numerical library."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from trnnm_cli.core.options import flag
from trnnm_cli.errors import UsageError
from trnnm_cli.jobs import streams
from trnnm_cli.jobs.destinations import stem_of
from trnnm_cli.jobs.job import Options
from trnnm_cli.masks.options import USERS_OF, MaskOptions

LONGEST_STEM = 50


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


def without_marking(options: Options) -> Options:
    """Removes the mask options whose effect a saved mask already holds."""
    old = options.mask
    kinds = {spec.kind for spec in old.protecting}
    still_used = {name: getattr(old, name) for name, users in USERS_OF.items() if kinds & set(users)}
    return replace(options, mask=MaskOptions(protect=old.protect, frames=old.frames, **still_used).resolved())


def file_name(input: Path, options: Options, label: str, ending: str) -> str:
    """Returns a name that browsers accept as it is, and that no mask or reference of this run has."""
    stem = re.sub(r"[^\w.-]+", "_", stem_of(input))[:LONGEST_STEM].strip("._-") or "input"
    taken = {path.name for path in options.side_inputs}
    names = (f"{stem}.{label}{number or ''}{ending}" for number in range(len(taken) + 1))
    return next(name for name in names if name not in taken)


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
