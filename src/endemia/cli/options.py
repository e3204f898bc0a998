"""The options that several commands share, and how the text of an option is read."""

import functools
import inspect
import math
import re
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from endemia.cli.output import check
from endemia.errors import Flag, InputError, flags_spelt
from endemia.model.spelling import split_at

if TYPE_CHECKING:
    from endemia.model.definition import Model
    from endemia.results import Array

FITTING, READING, _STOCHASTIC = "Fitting", "Reading the data", "Stochastic runs"  # panels of the help
_OUTPUTS = (
    "r0, herd_immunity, peak, peak_time, final_size, attack_rate, prevalence, infectious, period, age_at_infection, "
    "life_expectancy or equilibrium(NAME); for the population of one state, prevalence(STATE), cases(STATE) and the "
    "like. With --until, also rt and the model's own outputs, and their final(), max(), min(), mean() or total()."
)


def flag(metavar: str, text: str, panel: str | None = None, *names: str) -> Any:
    """An option that takes a value. It is called after its argument, unless it has `names`."""
    return Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def switch(name: str, text: str, panel: str | None = None) -> Any:
    """An option that takes no value, and has no opposite."""
    return Option(name, help=text, rich_help_panel=panel)


ModelName = Annotated[str, Argument(metavar="MODEL", help="A .epi or SBML file, or the name of a built-in model.")]
Texts = list[str] | None  # of an option that can be repeated
Settings = Annotated[Texts, flag("NAME=EXPR", "Change a parameter or a starting value. Repeatable.", None, "--set")]
Start = Annotated[str | None, flag("TIME", "When the starting values hold: a number or a date.")]
Infected = Annotated[Texts, flag("A,B", "The infected states, if they should not be inferred.")]

Json = Annotated[bool, switch("--json", "Print one JSON object and nothing else.")]
Plot = Annotated[Path | None, flag("FILE", "Draw it, as .png, .svg or .pdf.")]
Out = Annotated[Path | None, flag("FILE.csv", "Write the table here.")]
Report = Annotated[Path | None, flag("FILE.html", "Write the full report.")]

Vary = Annotated[list[str], flag("NAME=LOW:HIGH", "A range; a name alone takes its declared bounds. Once or twice.")]
Step = Annotated[str | None, flag("DT", "The time between outputs.")]
Rtol = Annotated[float, Option(help="The tolerance, relative to each state.")]
Seed = Annotated[int | None, flag("K", "The same seed gives the same random numbers.")]
SampleSeed = Annotated[int, flag("K", "The same seed gives the same samples.")]
Workers = Annotated[int | None, flag("N", "Threads; one a core by default.")]
Scheduler = Annotated[str | None, flag("ADDRESS", "Do the work on this Dask cluster.")]

Observe = Annotated[Texts, flag("COLUMN=EXPR", "What a column measures. Repeatable.", FITTING)]
Where = Annotated[Texts, flag("COLUMN=VALUE", "Keep only these rows; LOW:HIGH is a range. Repeatable.", READING)]
Sheet = Annotated[str | None, flag("NAME", "The sheet of a workbook.", READING)]
Decimal = Annotated[str | None, flag("MARK", "The decimal mark: . or ,", READING)]
Encoding = Annotated[str | None, flag("NAME", "The code page of a file not in Unicode.", READING)]


def with_groups_expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Typer has no groups of options. Here an argument that is a dataclass stands for an option for each field.

    Those dataclasses do without the methods that nothing calls, since making them would slow `--help` by a tenth.
    """
    own = inspect.signature(command).parameters
    kinds = {name: part.annotation for name, part in own.items() if isinstance(part.annotation, type)}
    groups = {name: kind for name, kind in kinds.items() if is_dataclass(kind)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(**given: Any) -> None:
        gathered = {name: group(**{key: given.pop(key) for key in members[name]}) for name, group in groups.items()}
        command(**given, **gathered)

    flat = [one for name, part in own.items() for one in members.get(name, {name: part}).values()]
    vars(run)["__signature__"] = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in flat])
    run.__annotations__ = {one.name: one.annotation for one in flat}
    return run


@dataclass(eq=False, repr=False)
class ModelOptions:
    name: ModelName
    settings: Settings = None
    start: Start = None
    infected: Infected = None

    def load(self, *outputs: tuple[Path | None, Sequence[str]], data: Path | None = None) -> "Model":
        """The command's `outputs` are checked at once, against the model's files and `data`."""
        from endemia.io.model_files import load

        model = load(self.name, names(self.infected)).with_values(**pairs("--set", "NAME=EXPR", self.settings))
        model = model if self.start is None else model.with_start(self.start)
        check(outputs, self.name, model, data)
        return model


@dataclass(eq=False, repr=False)
class FileOptions:
    sheet: Sheet = None
    decimal: Decimal = None
    encoding: Encoding = None


@dataclass(eq=False, repr=False)
class QuantityOptions:
    """What is worked out for each set of values."""

    outputs: Annotated[Texts, flag("A,B", _OUTPUTS, None, "--output", "--outputs")] = None
    until: Annotated[str | None, flag("T", "When each run ends: a number, a date, or '2 years'.")] = None
    since: Annotated[
        str | None, flag("T", "The first output time. total() and the like begin there.", None, "--from")
    ] = None
    step: Step = None

    def arguments(self, model: "Model") -> tuple["Array | None", list[str]]:
        """The output times, of which there are none without --until, and the outputs."""
        if self.until is not None:
            return output_times(model, self.since, self.until, self.step), names(self.outputs)
        if self.step is not None or self.since is not None:
            option = "--from" if self.step is None else "--step"
            raise InputError("E013", f"{option} needs --until", f"Say when the runs end, or leave out {option}.")
        return None, names(self.outputs)


@dataclass(eq=False, repr=False)
class TableOptions:
    """How a table of observations is read."""

    time: Annotated[str | None, flag("COLUMN", "The column of times, if it is not the first.", READING)] = None
    where: Where = None
    sheet: Sheet = None
    decimal: Decimal = None
    dates: Annotated[str | None, flag("ORDER", "For dates like 03/04/2020: dmy or mdy.", READING)] = None
    weeks: Annotated[str | None, flag("SYSTEM", "How weeks are numbered: iso or cdc.", READING)] = None
    season_start: Annotated[str | None, flag("MONTH", "When a season such as 2019-20 begins.", READING)] = None
    encoding: Encoding = None
    time_unit: Annotated[str | None, flag("UNIT", "The unit of the column of times, such as weeks.", READING)] = None
    interval: Annotated[
        str | None,
        flag("LENGTH", "What a count covers: a length, or 'previous' for the time since the row before.", READING),
    ] = None
    labels: Annotated[
        str | None, flag("WHICH", "Whether a row's time is its interval's start, middle or end.", READING)
    ] = None
    absent: Annotated[str | None, flag("MEANING", "Rows that are left out are zero, or missing.", READING)] = None
    zero: Annotated[str | None, flag("MARK", "Cells with this mark, such as -, mean no cases.", READING)] = None

    def arguments(self) -> dict[str, Any]:
        """Those of `fit`."""
        return vars(self) | {"where": where(self.where)}


@dataclass(eq=False, repr=False)
class FitOptions:
    estimate: Annotated[Texts, flag("A,B", "The parameters or starting values to fit.", FITTING)] = None
    observe: Observe = None
    bounds: Annotated[Texts, flag("NAME=LOW:HIGH", "Limits for an estimate. Repeatable.", FITTING)] = None
    intervals: Annotated[str, flag("METHOD", "wald, profile or bootstrap.", FITTING)] = "wald"
    bayes: Annotated[bool, switch("--bayes", "Sample the posterior by MCMC, with the model's priors.", FITTING)] = False
    draws: Annotated[int | None, flag("N", "Bootstrap refits, or steps of the sampler.", FITTING)] = None
    starts: Annotated[int | None, flag("N", "How many searches; 1 starts only from the model's values.", FITTING)] = (
        None
    )
    hold_out: Annotated[int, flag("N", "Fit without the last N rows, and test on them.", FITTING)] = 0
    forecast: Annotated[str | None, flag("T", "Forecast up to this time or date.", FITTING)] = None

    def arguments(self) -> dict[str, Any]:
        """Those of `fit`."""
        bounds = pairs("--bounds", "NAME=LOW:HIGH", self.bounds)
        return vars(self) | {
            "estimate": names(self.estimate),
            "observe": pairs("--observe", "COLUMN=EXPR", self.observe),
            "bounds": {name: _bounds(name, text) for name, text in bounds.items()},
        }


@dataclass(eq=False, repr=False)
class StochasticOptions:
    stochastic: Annotated[bool, switch("--stochastic", "Follow whole people, with chance.", _STOCHASTIC)] = False
    runs: Annotated[int | None, flag("N", "How many runs; 100 by default.", _STOCHASTIC)] = None
    method: Annotated[str | None, flag("NAME", "auto, exact (Gillespie) or leap (tau-leaping).", _STOCHASTIC)] = None

    def arguments(self, **others: object) -> dict[str, Any]:
        """Those of `ensemble` that were given."""
        given = {"runs": self.runs, "method": self.method, **others}
        return {name: value for name, value in given.items() if value is not None}

    def refuse_unused(self, **others: object) -> None:
        for name in () if self.stochastic else self.arguments(**others):
            raise InputError("E013", f"--{name} is for stochastic runs", "Add --stochastic, or leave it out.")


@contextmanager
def parallel(workers: int | None, scheduler: str | None) -> Iterator[dict[str, Any]]:
    """The arguments that say where the work is done."""
    from endemia.workers import cluster

    with cluster(scheduler) as executor:
        yield {"workers": workers, "executor": executor}


def flags_of_file(file: str, names: Container[str]) -> AbstractContextManager[None]:
    """A command's second file has its own flags, and a hint must name those."""
    return flags_spelt(lambda one: Flag(f"{file}-{one.name}", one.value) if one.name in names else one)


def names(given: list[str] | None) -> list[str]:
    """From lists with commas between, in which C[a,b] is one name."""
    return [_tidied(name) for text in given or () for name in split_at(",", text) if name.strip()]


def _tidied(name: str) -> str:
    """C[a, b] is C[a,b]."""
    return re.sub(r'("[^"]*")|\s*([\[,\]])\s*', lambda found: found[1] or found[2], name.strip())


def _assigned(text: str) -> tuple[str, str, str]:
    """Like `text.partition("=")`, where the sign may also be in a label: S[age>=65]=100."""
    name, *value = split_at("=", text, 1)
    return _tidied(name), "=" * len(value), "".join(value).strip()


def pairs(option: str, form: str, given: list[str] | None) -> dict[str, str]:
    found = {}
    for text in given or ():
        name, _, value = map(str.strip, text.partition("=")) if form.startswith("COLUMN") else _assigned(text)
        if not name or not value:
            hint = f"Write {option} {form}, in quotes if it has spaces."
            raise InputError("E013", f"cannot read {option} {text}", hint)
        if option in ("--where", "--observe", "--bounds") and name in found:
            hint = "Give a column one value, or one range LOW:HIGH." if option == "--where" else "Keep one of the two."
            raise InputError("E013", f"{option} names '{name}' twice", hint)
        found[name] = value
    return found


def where(given: list[str] | None) -> dict[str, str]:
    return pairs("--where", "COLUMN=VALUE", given)


def number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError("E013", f"cannot read '{text}' in {option}", "Write a number, such as 0.5.") from None


def numbers(option: str, text: str | None) -> list[float] | None:
    return None if text is None else [number(option, part.removesuffix("+")) for part in re.findall(r"[^,;\s]+", text)]


def band_edges(option: str, text: str | None) -> list[float] | None:
    """The last band is open."""
    ages = numbers(option, text)
    return ages if ages is None or math.inf in ages else [*ages, math.inf]


def _bounds(name: str, text: str) -> tuple[float, float]:
    try:
        low, high = text.split(":")
        return float(low or "-inf"), float(high or "inf")
    except ValueError:
        hint = "Write two numbers: --bounds beta=0:5"
        raise InputError("E013", f"cannot read --bounds {name}={text}", hint) from None


def ranges(given: list[str]) -> dict[str, Any]:
    """From --vary NAME=LOW:HIGH; None for a name alone."""
    found: dict[str, tuple[str, ...] | None] = {}
    for text in given:
        name, equals, ends = map(_tidied, _assigned(text))
        if name in found or (equals and not re.fullmatch(r"[^:]+:[^:]+", ends)):
            raise InputError("E013", f"cannot use --vary {text}", "Write --vary NAME=LOW:HIGH, once for each name.")
        found[name] = tuple(ends.split(":")) if equals else None
    return found


def varied(given: list[str]) -> dict[str, str]:
    """The text after each name of --vary."""
    found: dict[str, str] = {}
    for text in given:
        name, _, values = _assigned(text)
        if name in found:
            raise InputError("E013", f"--vary names '{name}' twice", "Give each name once.")
        found[name] = values
    return found


def sampled_ranges(given: list[str]) -> dict[str, Any]:
    """As `ranges`, but each may end in :log."""
    found = {name: [part.strip() for part in text.split(":")] if text else None for name, text in varied(given).items()}
    for name, parts in found.items():
        if parts and not (len(parts) > 1 and all(parts) and parts[2:] in ([], ["log"])):
            hint = f"A sampled range has no count: write {name}=LOW:HIGH or {name}=LOW:HIGH:log, and use --samples."
            raise InputError("E013", f"cannot read --vary {name}={':'.join(parts)}", hint)
    return found


def time_value(model: "Model", option: str, text: str) -> float:
    from endemia.systems.integration.times import time_on_the_clock

    return time_on_the_clock(model, text, option)


def output_times(model: "Model", since: str | None, until: str, step: str | None) -> "Array":
    from endemia.systems.integration.times import even_times, window_times

    spacing = None if step is None else time_value(model, "--step", step)
    end = time_value(model, "--until", until)
    first = None if since is None else float(window_times(model, time_value(model, "--from", since), end)[0])
    return even_times(model, end, spacing, first)
