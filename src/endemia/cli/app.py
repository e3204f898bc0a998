"""The list of commands. Each imports what it needs only when it runs, so that `--help` is instant."""

from importlib import import_module
from typing import Annotated, Any

import typer
from typer import Option
from typer.core import TyperGroup

import endemia
from endemia.cli.options import with_groups_expanded

# In the order of the help. Each is the function of that name, in the module of that name.
_COMMANDS = (
    "analyse simulate fit bifurcate threshold compare sweep sensitivity "
    "demography contacts serology profile policy convert explore latex models"
)


class _Commands(TyperGroup):
    """Lists the commands as plain text, since importing Rich would take longer than all the rest of `--help`."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        super(TyperGroup, self).format_help(ctx, formatter)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Commands"):  # Typer would cut each description to one line
            formatter.write_dl([(name, one.help or "") for name, one in self.commands.items() if not one.hidden])


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"endemia {endemia.__version__}")
        raise typer.Exit


@app.callback(invoke_without_command=True)
def _about(
    context: typer.Context,
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")] = False,
) -> None:
    """Compartmental models of infectious disease. Try: endemia analyse measles"""
    if context.invoked_subcommand is None:
        print(context.get_help())


for _name in _COMMANDS.split():
    _command = with_groups_expanded(getattr(import_module(f"endemia.cli.{_name}"), _name))
    app.command()(_command)
    if _name == "analyse":
        app.command("analyze", hidden=True)(_command)
