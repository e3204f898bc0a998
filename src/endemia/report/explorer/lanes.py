"""Work off the server's thread, where only the newest request of each kind matters."""

import threading
import traceback
from collections.abc import Callable, Hashable


class Lane:
    """One thread, so that models are never worked on by two at once. A daemon, so that Ctrl-C need not wait for it."""

    def __init__(self) -> None:
        self._waiting: dict[Hashable, Callable[[], None]] = {}
        self._changed, self._is_open = threading.Condition(), True
        threading.Thread(target=self._work, daemon=True).start()

    def submit(self, kind: Hashable, job: Callable[[], None]) -> None:
        """It replaces any job of its kind that has not begun."""
        with self._changed:
            self._waiting[kind] = job
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._is_open = False
            self._changed.notify()

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or not self._is_open)
                if not self._is_open:
                    return
                job = self._waiting.pop(next(iter(self._waiting)))
            try:
                job()
            except Exception:  # one fault must not freeze every page
                traceback.print_exc()
