"""Libraries that only some commands need: the optional ones, and those that are slow to import."""

import importlib
import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any

from endemia.errors import InputError

__all__ = ["Axes", "Figure", "needed", "pd", "xr"]


class _Deferred(ModuleType):
    """A module that is imported when one of its names is first used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # as tools that inspect modules ask
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__), name)


if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    pd, xr = _Deferred("pandas"), _Deferred("xarray")
    Axes, Figure = type("Axes", (), {}), type("Figure", (), {})  # for annotations alone


def needed(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(module)
    except ImportError:
        hint = f'Install it with the extra "{extra}". In a clone of Endemia: pip install ".[{extra}]"'
        raise InputError("E005", f"{purpose} needs {module.partition('.')[0]}, which is not installed", hint) from None
