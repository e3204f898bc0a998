"""The members of a group, from its line."""

import re

from endemia import limits
from endemia.errors import InputError, Span
from endemia.model.spelling import split_at
from endemia.model.strata import Group, unquoted

EXAMPLE = "group g = children, adults; group patch = 1 to 20; or group age = 16 bands from 0 to 80, 80+"
_NUMBER = r"([0-9]{1,9}(?:\.[0-9]+)?)"


def read_group(name: str, text: str, note: str = "", span: Span | None = None) -> Group:
    labels: list[str] = []
    exact: dict[int, tuple[float, float]] = {}
    text = " ".join(text.split())
    following = None
    for item in (part.strip() for part in split_at(",", re.sub(r"^\((.*)\)$", r"\1", text))):
        if counted := re.fullmatch(r"([0-9]{1,9}) to ([0-9]{1,9})", item):
            if int(counted[1]) == following:
                hint = f"Write a band as {counted[1]}-{counted[2]}, or join the two ranges into one."
                raise InputError("E220", f"'{item}' could be one band or a member for each number", hint, span)
            following = int(counted[2]) + 1
            _require_count(int(counted[2]) - int(counted[1]) + 1, span)
            labels += map(str, range(int(counted[1]), int(counted[2]) + 1))
        elif even := re.fullmatch(rf"([0-9]{{1,9}}) bands? from {_NUMBER} to {_NUMBER}(?: years)?", item):
            count, low, high = int(even[1]), float(even[2]), float(even[3])
            _require_count(count * (high > low), span)
            for at in range(count):
                start, end = (low + (high - low) * k / count for k in (at, at + 1))
                exact[len(labels)] = start, end
                labels.append(f"{start:.4g}-{end:.4g}")
        else:
            labels.append(_label(item, span))
    group = Group(name, tuple(labels), text, note=note, span=span)
    if not exact:
        return group
    edges = list(group.ages(span))
    for at, (low, high) in exact.items():
        edges[at : at + 2] = low, high
    return Group(name, group.labels, text, tuple(edges), note=note, span=span)


def _label(item: str, span: Span | None) -> str:
    """Outside quotes, a bracket that is not closed shows that a comma has cut a label in two."""
    if unquoted(item) == item and (re.search(r'["\[\]#]', item) or item.count("(") > item.count(")")):
        hint = (
            'Put a label that has a comma, a square bracket or # in quotes, and write a quote in it twice: "5"" tube"'
        )
        raise InputError("E220", f"{item!r} cannot be a label", hint, span)
    return unquoted(item)


def _require_count(count: int, span: Span | None) -> None:
    if not 0 < count <= limits.MEMBERS:
        hint = f"Write the lower end first, and ask for at most {limits.MEMBERS}."
        raise InputError("E220", f"a group cannot have {max(count, 0)} members", hint, span)
