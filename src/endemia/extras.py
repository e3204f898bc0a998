"""Libraries that only some commands need."""

import importlib
import warnings
from types import ModuleType

from endemia.errors import InputError


def needed(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(module)
    except ImportError:
        hint = f'Install it with the extra "{extra}". In a clone of Endemia: pip install ".[{extra}]"'
        raise InputError("E005", f"{purpose} needs {module.partition('.')[0]}, which is not installed", hint) from None
