"""The list of commands. Each imports what it needs only when it runs, so that `--help` is instant."""

from typing import Annotated, Any

import typer
from typer import Option
from typer.core import TyperGroup

import endemia
from endemia.cli.analyse import analyse
from endemia.cli.bifurcate import bifurcate
from endemia.cli.compare import compare
from endemia.cli.contacts import contacts
from endemia.cli.convert import convert
from endemia.cli.demography import demography
from endemia.cli.explore import explore
from endemia.cli.fit import fit
from endemia.cli.latex import latex
from endemia.cli.models import models
from endemia.cli.options import with_groups_expanded
from endemia.cli.policy import policy
from endemia.cli.profile import profile
from endemia.cli.sensitivity import sensitivity
from endemia.cli.serology import serology
from endemia.cli.simulate import simulate
from endemia.cli.sweep import sweep
from endemia.cli.threshold import threshold

# In the order of the help.
_COMMANDS = (
    *(analyse, simulate, fit, bifurcate, threshold, compare, sweep, sensitivity),
    *(demography, contacts, serology, profile, policy, convert, explore, latex, models),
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


for _command in _COMMANDS:
    app.command()(with_groups_expanded(_command))
app.command("analyze", hidden=True)(with_groups_expanded(analyse))
