"""Write an infectious-disease model once; get its R0, equilibria, simulation and fit."""

import importlib
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from endemia import presentation

if TYPE_CHECKING:
    from endemia.api import *  # noqa: F403

__version__ = "0.1.0"

# Each name is loaded on first use, so that `endemia --help` does not wait for SymPy and SciPy.
_IMPORT = r"from (\S+) import[ (\n]+(\w+) as "
_HOMES = {name: home for home, name in re.findall(_IMPORT, Path(__file__).with_name("api.py").read_text("utf-8"))}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'endemia' has no attribute '{name}'")
    globals()[name] = value = getattr(importlib.import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__


@presentation.supplier
def _load_writers(topic: presentation.Topic, is_page: bool) -> None:
    from endemia.report.writers import load

    load(topic, is_page)
