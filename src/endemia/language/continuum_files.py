"""The life table and the contact matrices of a model in continuous age. They are read once, and travel with it."""

from collections.abc import Sequence
from dataclasses import replace

from endemia.errors import InputError
from endemia.ir.expression import Call, Text, calls_in
from endemia.model.definition import Model
from endemia.model.statements import INTEGRALS, ContactTable, Continuum, Deaths, Definition
from endemia.model.table_calls import arguments_of, placed, without_flags

_LIFE_TABLE = 'mortality life_table("life.csv", "females", "year=2019", "sheet=UK")'


def with_tables(model: Model, continuum: Continuum, equations: Sequence[Definition]) -> Continuum:
    calls = calls_in([*model.formulas, *(part.formula for part in equations)], "contacts")
    files = {call.args[0].text: call for call in calls if call.args and isinstance(call.args[0], Text)}
    deaths = continuum.deaths
    for call in [*files.values(), *([deaths.source] if deaths else [])]:
        if not model.time_unit:
            hint = "Add a line such as: time years"
            raise InputError("E204", f"{call.head}() is in years, so the model needs a unit of time", hint, call.span)
    return replace(
        continuum,
        deaths=_life_table(model, deaths) if deaths and deaths.source.head == "life_table" else deaths,
        contacts=tuple(_contacts(model, file, files[file]) for file in sorted(files)),
    )


def _life_table(model: Model, deaths: Deaths) -> Deaths:
    from endemia.io.life_tables import read_life_table

    call = deaths.source
    if (given := arguments_of(call)) is None or len(given.names) > 2:
        raise InputError("E242", "life_table() cannot be used like this", f"Write it like: {_LIFE_TABLE}", call.span)
    file, column = given.names[0], next(iter(given.names[1:]), None)
    with placed(call, _LIFE_TABLE):
        table = read_life_table(model.path_of(file), column, measure=given.measure, **given.reading)
    return replace(deaths, table=table)


def _contacts(model: Model, file: str, call: Call) -> ContactTable:
    from endemia.io.contact_matrices import contacts

    with placed(call, INTEGRALS["contacts"]):
        found = contacts(model.path_of(file))
    if found.edges is None or found.edges[0] > 0:
        hint = "Label them like 0-4, 5-14 and 15+; 'endemia contacts --ages' does that."
        raise InputError("E313", f"the groups in {found.name} are not age bands from birth", hint, call.span)
    warnings = tuple(map(without_flags, found.warnings))
    return ContactTable(file, tuple(found.edges), tuple(map(tuple, found.matrix.tolist())), warnings)
