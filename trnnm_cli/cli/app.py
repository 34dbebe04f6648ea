"""Runs the command line, and turns each failure into one line and an exit status."""

import os
import re
from typing import Annotated

import typer

from trnnm_cli.cli import commands
from trnnm_cli.cli.options import Command, Group
from trnnm_cli.jobs.report import explain
from trnnm_cli.version import __version__

CLOSED_PIPE = 141  # as if by SIGPIPE
PLAIN_WORDS = {
    r"Input should be a valid integer.*": "give a whole number, such as 4",
    r"Input should be a valid number.*": "give a number, such as 0.3",
    r"Value error, ": "",
    r" \(Possible options: (.*)\)": r"; did you mean \1?",
}

app = typer.Typer(
    cls=Group,
    help="Repair stripes, gaps and scratches in pictures and videos, without training.",
    epilog=(
        "Start with: trnnm inpaint FILE\nEach command has its own --help, with examples.\n"
        "The paper: Yu, Li, Zhao and Zhou, https://arxiv.org/abs/1903.08888"
    ),
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command, examples in commands.EXAMPLES.items():
    app.command(cls=Command, epilog="\n  ".join(["[bold]Examples[/]", *examples]))(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"trnnm {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    pass


def run() -> int:
    try:
        return int(typer.main.get_command(app).main(prog_name="trnnm", standalone_mode=False) or 0)
    except SystemExit as leaving:
        if isinstance(leaving.__context__, BrokenPipeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Python flushes once more as it leaves.
            return CLOSED_PIPE
        return int(leaving.code or 0)
    except typer.TyperException as error:
        message, status = _usage_message(error), error.exit_code
    except Exception as error:
        message, status = explain(error)
    if message:
        from trnnm_cli.cli.terminal import Terminal

        Terminal().error(message)
    return status


def _usage_message(error: typer.TyperException) -> str:
    """Rewords a usage error plainly. The result is empty for a bare `trnnm`, which shows its help."""
    cause = " ".join(error.format_message().split()).rstrip(".")
    for pattern, words in PLAIN_WORDS.items():
        cause = re.sub(pattern, words, cause)
    cause = cause[:1].lower() + cause[1:]
    context = getattr(error, "ctx", None)
    return cause and f"{cause} (see {context.command_path if context else 'trnnm'} --help)"
