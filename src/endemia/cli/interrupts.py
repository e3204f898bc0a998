"""Ctrl-C within a second, even inside a library that never returns to Python, such as LLVM or LAPACK."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from endemia.files import UNFINISHED

INTERRUPTED = 130  # the exit status that shells use
_GRACE = 0.6  # seconds in which the command may still stop by itself


@contextmanager
def prompt_interrupts() -> Iterator[None]:
    """Python's own handler waits for the library, but the byte that it sends to a socket is sent at once."""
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
        os._exit(INTERRUPTED)
