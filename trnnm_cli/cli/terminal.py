"""Prints everything that goes to stderr: messages, tables and the progress bar."""

import logging
import os
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from trnnm_cli.core.shutdown import on_abort

SHOW_CURSOR_AND_CLEAR_LINE = b"\x1b[?25h\r\x1b[2K"
DIRECTION_MARKS = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def plain(text: str) -> str:
    """Escapes control characters and undecodable bytes, so that the text cannot control the terminal."""
    return "".join(map(_spelled, text))


def _spelled(character: str) -> str:
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in DIRECTION_MARKS:
        return ascii(character)[1:-1]
    return character


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Silences the messages when their reader has gone, so that the work goes on."""
        self.quiet = True
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


class Terminal:
    def __init__(self, *, quiet: bool = False, bars: bool = True) -> None:
        self._quiet = quiet
        self._console = _Console(stderr=True, highlight=False, markup=False, emoji=False)
        if not self._console.width:  # With COLUMNS=0, as some containers set it, Rich prints nothing.
            self._console.width = 80
        self._on_screen = os.isatty(2)
        self._live = bars and self._on_screen and not self._console.is_dumb_terminal

    def say(self, text: str, label: str = "", style: str = "") -> None:
        """Prints a line, unless --quiet was given. Only `label` is styled."""
        if not self._quiet:
            self._line(text, label, style)

    def warning(self, text: str) -> None:
        self._line(text, "warning: ", "yellow")

    def error(self, text: str) -> None:
        self._line(text, "error: ", "bold red")

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Prints rows of a name and figures as a table, or as plain lines if the terminal is too narrow."""
        if self._quiet:
            return
        cells = [[*map(plain, row)] for row in rows]
        width = sum(max(map(len, column)) + 2 for column in zip(headings, *cells, strict=True)) - 2
        self._console.print()
        if self._on_screen and width > self._console.width:
            for name, *figures in cells:
                pairs = zip(headings[1:], figures, strict=True)
                self.say(", ".join(f"{heading} {figure}" for heading, figure in pairs if figure), f"{name}: ")
            return
        table = Table(
            box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True, width=width
        )
        for index, heading in enumerate(headings):
            table.add_column(heading, justify="right" if index else "left", no_wrap=True)
        for row in cells:
            table.add_row(*row)
        self._console.print(table, crop=False)

    @contextmanager
    def working(self, verb: str, total: int | None = None) -> Iterator["Bar"]:
        """Shows a progress bar if stderr is a terminal. `total` is the number of items in a batch."""
        progress = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[status]}", markup=False),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            disable=self._quiet or not self._live,
        )
        bar = Bar(self, progress, verb, total)
        notices = logging.getLogger("trnnm_cli")
        notices.setLevel(logging.INFO if progress.disable else logging.DEBUG)
        with on_abort(lambda: self._interrupted(drawn=not progress.disable)), ExitStack() as stack:
            notices.addHandler(bar)
            stack.callback(notices.removeHandler, bar)
            if not progress.disable:
                stack.enter_context(progress)
            yield bar

    def _interrupted(self, *, drawn: bool) -> None:
        # Rich's locks may be held by a thread that will never run on.
        self._console.quiet = True
        os.write(2, (SHOW_CURSOR_AND_CLEAR_LINE if drawn else b"") + b"interrupted\n")

    def _line(self, text: str, label: str, style: str) -> None:
        text = plain(text)
        if self._on_screen:  # A log keeps each message on one line.
            text = _wrapped(text, len(label), self._console.width)
        self._console.print(Text.assemble((label, style), text), soft_wrap=True)


def _wrapped(text: str, start: int, width: int) -> str:
    """Wraps text that begins at column `start`. It breaks only at spaces, so that paths can be copied."""
    lines = textwrap.wrap(
        text,
        width,
        initial_indent=" " * start,
        subsequent_indent=" " * (start if 3 * start <= width else 4),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines)[start:]


class Bar(logging.Handler):
    """Updates the progress bar. It shows the latest `DEBUG` message, and prints each other one once."""

    def __init__(self, terminal: Terminal, progress: Progress, verb: str, total: int | None) -> None:
        super().__init__()
        self._terminal, self._progress, self._verb, self._total = terminal, progress, verb, total
        self._task = progress.add_task(f"{verb} 0/{total}" if total else verb, total=None, status="")
        self._done = 0
        self._noticed: set[str] = set()

    def progress(self, share: float) -> None:
        if share:  # The bar stays below 100%, where Rich would stop the clock.
            self._progress.update(self._task, total=1, completed=min(share, 0.99))

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno == logging.DEBUG:
            self._progress.update(self._task, status=text)
        elif text not in self._noticed:
            self._noticed.add(text)
            self._terminal.say(text)

    def count(self, for_log: str | None = None) -> None:
        """Counts a finished item. If no bar is shown, prints `for_log` instead."""
        self._done += 1
        if for_log and self._progress.disable:
            self._terminal.say(for_log, f"[{self._done}/{self._total}] ")
        self._progress.update(self._task, description=f"{self._verb} {self._done}/{self._total}")
