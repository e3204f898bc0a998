"""The `endemia` command: arguments in, one library call, output."""

import atexit
import gc
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from endemia.cli.output import checked_streams
from endemia.errors import ComputationError, EndemiaError, InputError
from endemia.files import UNFINISHED

_INTERRUPTED = 130  # the exit status that shells use
_GRACE = 0.6  # seconds in which the command may still stop by itself


def main() -> None:
    # Imports make many objects that live to the end. Collecting among them, then and at exit, only costs time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    checked_streams()
    try:
        with _prompt_interrupts():
            try:
                _run()
            finally:
                sys.stdout.flush()  # at exit it would be too late to report a full disk
    except EndemiaError as error:
        with suppress(EndemiaError):
            print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)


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


@contextmanager
def _prompt_interrupts() -> Iterator[None]:
    """Ctrl-C within a second, even inside a library that never returns to Python, such as LLVM or LAPACK."""
    # Python's own handler waits for the library, but the byte that it sends to a socket is sent at once.
    try:
        listening, sending = socket.socketpair()
        sending.setblocking(False)
        before = signal.set_wakeup_fd(sending.fileno(), warn_on_full_buffer=False)
    except (OSError, ValueError):  # no sockets, or not the main thread: Python's handler alone must do
        yield
        return
    threading.Thread(target=_watch, args=(listening,), daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        sending.close()


def _watch(listening: socket.socket) -> None:
    with listening:
        while (signals := listening.recv(64)) and signal.SIGINT not in signals:
            pass
    if signals:
        # Also when the command has stopped, since the interpreter would wait for its worker threads.
        threading.Event().wait(_GRACE)
        for scratch in list(UNFINISHED):
            with suppress(OSError):
                scratch.unlink()
        sys.stderr.flush()
        os._exit(_INTERRUPTED)
