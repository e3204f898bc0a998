"""The `endemia` command: arguments in, one library call, output."""

import atexit
import gc
import sys
from contextlib import suppress

from endemia.cli.interrupts import INTERRUPTED, prompt_interrupts
from endemia.cli.output import checked_streams
from endemia.errors import ComputationError, EndemiaError, InputError


def main() -> None:
    # Imports make many objects that live to the end. Collecting among them, then and at exit, only costs time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    checked_streams()
    try:
        with prompt_interrupts():
            try:
                _run()
            finally:
                sys.stdout.flush()  # at exit it would be too late to report a full disk
    except EndemiaError as error:
        with suppress(EndemiaError):
            print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def _run() -> None:
    from endemia.cli.app import app

    try:
        app(prog_name="endemia")
    except MemoryError:
        raise ComputationError("E406", "there is not enough memory", "Ask for fewer outputs, runs or groups.") from None
    except (OverflowError, ValueError) as error:
        from numpy.linalg import LinAlgError

        if not isinstance(error, OverflowError | LinAlgError):
            raise
        hint = "Look for a value that is very large or very near zero, and write the model in other units."
        raise ComputationError("E406", f"the model's numbers cannot be computed with ({error})", hint) from None
