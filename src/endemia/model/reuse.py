"""Work on the parts of a model, kept for other models that have the very same parts, as after `with_values`."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
_MOST_KEPT = 24
_kept: OrderedDict[Hashable, tuple[Sequence[object], Any]] = OrderedDict()
_keeping = threading.Lock()


def reused(kind: Hashable, parts: Sequence[object], compute: Callable[[], T]) -> T:
    """Parts are compared by identity, since comparing long formulas would cost as much as the work."""
    key = kind, *map(id, parts)
    entry = _kept.get(key) or (parts, compute())
    with _keeping:
        _kept[key] = entry
        _kept.move_to_end(key)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    found: T = entry[1]
    return found
