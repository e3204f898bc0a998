"""How options are gathered and read."""

import inspect
from dataclasses import dataclass
from typing import Annotated

import typer

import endemia
from endemia.cli.options import FitOptions, TableOptions, flag, names, with_groups_expanded
from endemia.io.tables.settings import OF_A_TABLE


def test_lists_of_names_keep_brackets_whole():
    assert names(["a, C[x, y],b", "I[k]"]) == ["a", "C[x,y]", "b", "I[k]"]


@dataclass
class Window:
    low: float = 0.0
    high: Annotated[float, flag("T", "The end.")] = 1.0


def test_a_group_of_options_reaches_the_command_as_one_argument():
    given, app = [], typer.Typer()

    def command(name: str, *, window: Window, count: int = 3) -> None:
        given.append((name, window, count))

    app.command()(with_groups_expanded(command))
    app(["a", "--high", "2.5", "--count", "4"], standalone_mode=False)
    assert given == [("a", Window(0, 2.5), 4)]


def test_every_setting_of_a_table_has_a_flag_and_every_flag_is_an_argument_of_fit():
    assert TableOptions().arguments().keys() == {"where", *OF_A_TABLE}
    assert (TableOptions().arguments() | FitOptions().arguments()).keys() < inspect.signature(
        endemia.fit
    ).parameters.keys()
