"""Writes an HTML page as one file, with styles, scripts and data inlined. Imports no numerical library."""

import base64
import hashlib
import json
import os
from contextlib import ExitStack, suppress
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from trnnm_cli.jobs.atomic import Draft, drafting, writing
from trnnm_cli.jobs.destinations import check_file_place

PAGE_EXTENSIONS = (".html", ".htm")
SIGNATURE = b'<!doctype html>\n<meta name="generator" content="trnnm">'
SHELL = "powershell" if os.name == "nt" else "posix"
SCRIPTS = {
    "look": "common samples bitmap drawing viewer picture tools findings saving keys look",
    "batch": "common batch",
}
"""The scripts of each page, in the order in which they are joined into one module."""


def names_page(name: str | os.PathLike[str]) -> bool:
    return Path(name).suffix.lower() in PAGE_EXTENSIONS


def is_own_page(path: Path) -> bool:
    with suppress(OSError):
        if names_page(path) and path.is_file():
            with path.open("rb") as file:
                return file.read(len(SIGNATURE)) == SIGNATURE
    return False


def draft_page(destination: Path, stack: ExitStack) -> Draft:
    """Checks that the page can be written. The draft lasts until `stack` closes."""
    check_file_place(destination)
    return stack.enter_context(drafting(destination, ".html"))


def write_page(draft: Draft, kind: str, data: dict[str, Any]) -> None:
    """Writes the page. Text from the user's files goes only in `data`, which is never run as markup."""
    style, script = _asset("page.css"), "\n".join(_asset(f"{name}.js") for name in SCRIPTS[kind].split())
    data = data | {"shell": SHELL}
    page = Template(_asset("frame.html")).substitute(
        style=style,
        style_hash=_hash(style),
        script=script,
        script_hash=_hash(script),
        body=_asset(f"{kind}.html"),
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),  # so that no name ends the element
    )
    with writing(draft.destination):
        draft.path.write_bytes(page.encode())


def as_text(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")


def _hash(text: str) -> str:
    return f"sha256-{as_text(hashlib.sha256(text.encode()).digest())}"
