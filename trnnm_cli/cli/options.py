"""Turns declared options into Typer parameters, and prints the help pages.

Typer's own pages cut option names short on a narrow terminal, and show Python types.
"""

import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer
from typer.core import TyperArgument, TyperCommand, TyperGroup

from trnnm_cli.core.options import SECTIONS, Option, declared, flag

if TYPE_CHECKING:
    from rich.console import Console

Entry = tuple[str, str]
"""What to type, and its meaning in Rich's markup."""

NAME_WIDTH = 23
SIDE_BY_SIDE_WIDTH = 64
MOST_WIDTH = 110

Function = TypeVar("Function", bound=Callable[..., None])


def as_typer(declaration: Option, *names: str) -> Any:
    default = f" [dim]Default: {declaration.absent}.[/]" if declaration.absent else ""
    text = (declaration.help + default).replace("\n ", "\n")
    names += (declaration.short,) if declaration.short else ()
    completion = (lambda: declaration.choices) if declaration.choices else None
    return typer.Option(
        *names,
        metavar=declaration.metavar,
        help=text,
        rich_help_panel=declaration.section,
        autocompletion=completion,
        case_sensitive=False,
    )


def last(name: str, values: Sequence[str], default: str) -> str:
    """Returns the last value of a repeated option, and warns that the values are not combined."""
    if len(set(values)) > 1:
        from trnnm_cli.cli.terminal import Terminal

        Terminal().warning(
            f"only the last {flag(name)} counts, {values[-1]}; give the others to {flag(f'add_{name}')}"
        )
    return values[-1] if values else default


def with_options(*groups: type[Any], without: tuple[str, ...] = ()) -> Callable[[Function], Function]:
    """Gives a command the options of these dataclasses, as keywords. Its own parameters take precedence."""

    def decorate(command: Function) -> Function:
        own = inspect.signature(command).parameters
        added = {
            name: (kind, declaration, getattr(group, name))
            for group in groups
            for name, kind, declaration in declared(group)
            if name not in (*own, *without)
        }
        parameters = [parameter for parameter in own.values() if parameter.kind != parameter.VAR_KEYWORD]
        for name, (kind, declaration, default) in added.items():
            spelling = flag(f"no_{name}" if default is True else name)
            if default is None and declaration.metavar is None:
                spelling += f"/{flag(f'no_{name}')}"
            kind = list[str] | None if declaration.repeats else str | None if declaration.parse else kind
            typed: Any = Annotated[kind, as_typer(declaration, spelling)]
            initial = None if declaration.repeats else False if default is True else default
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=initial, annotation=typed)
            )

        def run(**given: Any) -> None:
            for name, (_, declaration, default) in added.items():
                if default is True:
                    given[name] = not given[name]
                elif declaration.repeats:
                    values = given[name] or ()
                    given[name] = (
                        tuple(values) if declaration.repeats == "all" else last(name, values, default)
                    )
                elif declaration.parse and given[name] is not None:
                    given[name] = declaration.parse(given[name])
            command(**given)

        run.__name__, run.__doc__ = command.__name__, command.__doc__
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return run  # type: ignore[return-value]

    return decorate


class Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        arguments = [parameter for parameter in self.params if isinstance(parameter, TyperArgument)]
        _show(self, ctx, "[OPTIONS]", {"Input": [(_typed(one), one.help or "") for one in arguments]})


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        commands = [(name, command.help or "") for name, command in self.commands.items()]
        _show(self, ctx, "COMMAND [OPTIONS] INPUT", {"Commands": commands})


def _show(command: Command | Group, context: Any, usage: str, first: dict[str, list[Entry]]) -> None:
    from rich.console import Console
    from rich.text import Text

    sections: dict[str, list[Entry]] = defaultdict(list, first | {title: [] for title in SECTIONS})
    parameter: Any
    for parameter in command.get_params(context):
        if isinstance(parameter, TyperArgument):
            usage += f" {_typed(parameter)}"
        else:
            sections[parameter.rich_help_panel or "General"].append((_typed(parameter), parameter.help))
    console = Console(highlight=False, emoji=False)
    console.width = min(console.width or 80, MOST_WIDTH)
    console.print(Text.assemble(("Usage: ", "bold"), f"{context.command_path} {usage}\n\n{command.help}"))
    console.print(f"\n{command.epilog}", soft_wrap=True)  # No wrapping, so that examples can be copied.
    for title, entries in sections.items():
        if entries:
            console.print(f"\n{title}", style="bold")
        for entry in entries:
            _show_entry(console, *entry)


def _show_entry(console: "Console", name: str, meaning: str) -> None:
    from rich.text import Text

    indent = NAME_WIDTH + 4 if console.width >= SIDE_BY_SIDE_WIDTH else 6
    lead = Text.assemble("  ", (name, "cyan"))
    if len(lead) + 2 > indent:
        console.print(lead, soft_wrap=True)
        lead = Text()
    for line in Text.from_markup(meaning, emoji=False).wrap(console, max(console.width - indent, 10)):
        line.rstrip()
        console.print(Text.assemble(lead, " " * (indent - len(lead)), line), soft_wrap=True)
        lead = Text()


def _typed(parameter: Any) -> str:
    """Formats a parameter as the user types it, such as "-o, --output PATH"."""
    names = [] if isinstance(parameter, TyperArgument) else [*parameter.opts, *parameter.secondary_opts]
    return f"{', '.join(sorted(names, key=len))} {parameter.metavar or ''}".strip()
