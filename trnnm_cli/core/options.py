"""Declares each option once, as a dataclass field from which its flag, help and checks are derived.

Modules that declare options import no numerical library, so that `--help` and a batch's parent stay quick.
"""

import math
import re
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field, fields
from decimal import Decimal
from typing import Any, Literal, Protocol, get_args, get_origin

from trnnm_cli.errors import UsageError

SECTIONS = COMMON, FILES, MASK, SIMULATED, METHOD, TENSOR, VIDEO, WORK = (
    "Most used",
    "Files",
    "Adjusting the mask",
    "Simulated damage (--mask stripes or pixels)",
    "Method",
    "The paper's method, and those that it compares against",
    "Video output",
    "Batches and resources",
)
"""The sections of the help, in order."""

Progress = Callable[[float], None]
"""A callback that is given the share of the work that is done, from 0 to 1."""


class Cluster(Protocol):
    """Runs pieces of one input's work on other machines."""

    waiters: Executor
    """Has enough threads to keep the cluster busy, if each waits for one `call`."""

    def call(self, work: Callable[[Progress], Any]) -> Any:
        """Returns the result of `work`, which must be possible to pickle."""


Requirement = tuple[Callable[[Any], bool], str]
"""A test of a value, and what to give instead of one that fails it."""


@dataclass(frozen=True)
class Option:
    section: str
    metavar: str | None
    """The value's name in the help, or None for a switch.

    A switch whose default is True is spelled --no-NAME. One whose default is None has both spellings.
    """
    help: str
    absent: str | None = None
    """What the help gives as the default."""
    short: str | None = None
    requires: Requirement | None = None
    repeats: Literal["all", "last"] | None = None
    """For an option that may be repeated: whether all values count, or only the last, with a warning."""
    choices: tuple[str, ...] = ()
    """The words for shell completion, if the field's type is not a Literal."""
    parse: Callable[[str], Any] | None = None
    """The parser for a command-line value that is not a plain number or word."""


def option(section: str, metavar: str | None, help: str, *, default: Any = None, **more: Any) -> Any:
    """Declares a dataclass field as an option. `more` holds further attributes of `Option`."""
    return field(default=default, metadata={"option": Option(section, metavar, help, **more)})


def declared(group: Any) -> Iterator[tuple[str, Any, Option]]:
    """Yields the name, type and declaration of each option of a dataclass."""
    return ((one.name, one.type, one.metadata["option"]) for one in fields(group) if one.metadata)


def take(group: type[Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """Moves the options of a dataclass out of `keywords`."""
    return {name: keywords.pop(name) for name, _, _ in declared(group) if name in keywords}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def whole(least: int) -> Requirement:
    return lambda value: hasattr(value, "__index__") and value >= least, f"a whole number of {least} or more"


def positive(example: str) -> Requirement:
    return lambda value: 0 < value < math.inf, f"a number above 0, such as {example}"


def check_values(group: Any) -> None:
    """Raises UsageError if an option's value is invalid, whatever the other options are."""
    for name, kind, declaration in declared(group):
        if (value := getattr(group, name)) is None:
            continue
        choices = [
            word for part in (kind, *get_args(kind)) if get_origin(part) is Literal for word in get_args(part)
        ]
        if choices and value not in choices:
            raise UsageError(f"unknown {flag(name)} {value!r}; choose from {', '.join(choices)}")
        if declaration.requires and not declaration.requires[0](value):
            raise UsageError(f"{flag(name)} is {value}; give {declaration.requires[1]}")


def listed(
    given: str | list[str], convert: Callable[[str], Any], flag: str, like: str, separators: str = r"[,\s]"
) -> tuple[Any, ...]:
    """Parses items between commas or spaces, perhaps in brackets, from every use of a flag."""
    text = given if isinstance(given, str) else ",".join(given)
    with suppress(ValueError):
        if items := tuple(map(convert, filter(None, re.split(separators, text.strip("()[]"))))):
            return items
    raise UsageError(f"cannot read {flag} {text!r}; write it like {like}")


def share(text: str) -> float:
    """Parses a share that is written like 0.3 or 30%."""
    try:
        return float(Decimal(text.rstrip()[:-1]) / 100) if text.rstrip().endswith("%") else float(text)
    except (ValueError, ArithmeticError):
        raise UsageError(f"cannot read the share {text!r}; write it like 0.3 or 30%") from None
