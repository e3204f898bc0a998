"""Work off the server's thread: a queue in which only the newest job of each kind matters, and worker processes.

Bifurcation diagrams, slow equilibria and runs on a mesh take seconds. In a thread they would slow the sliders and could
not be stopped; `multiprocessing` would run the user's script again on Windows.
"""

import contextlib
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

from endemia.bifurcation.diagram import ORBITS, Diagram, trace_diagram
from endemia.model.definition import Model
from endemia.progress import UNASKED, OutOfBudget, budget
from endemia.report.explorer.frames import attempt
from endemia.systems.families.family import ParameterDomain, ranges_of

_GRACE = 4.0  # seconds that an unwanted task may go on for: a new process would take about as long to warm up
_START = "import sys; sys.path[:] = sys.argv[1:]; from endemia.report.explorer.background import work; work()"


Task: TypeAlias = Callable[[], Any]  # it must pickle


class JobQueue:
    """One thread, so that models are never worked on by two at once. A daemon, so that Ctrl-C need not wait for it."""

    def __init__(self) -> None:
        self._waiting: dict[Hashable, Callable[[], None]] = {}
        self._changed, self._is_open = threading.Condition(), True
        threading.Thread(target=self._work, daemon=True).start()

    def submit(self, kind: Hashable, job: Callable[[], None]) -> None:
        """It replaces any job of its kind that has not begun."""
        with self._changed:
            self._waiting.pop(kind, None)  # so that jobs begin in the order of their newest requests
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


def diagram_of(model: Model, name: str, ends: tuple[float, float], shown: tuple[str, ...]) -> Diagram | str:
    try:
        domain = ParameterDomain(model, ranges_of(model, {name: ends}))
        with budget(UNASKED):
            return trace_diagram(domain, shown, orbits=ORBITS // 4, longest_cycle=4)
    except OutOfBudget as error:
        return f"It is undecided, because {error.message}. Use 'endemia bifurcate'."


class Worker:
    """A process, started when it is first needed. Only the thread of its `queue` calls `run`."""

    def __init__(self) -> None:
        self.queue = JobQueue()
        self._process: subprocess.Popen[bytes] | None = None
        self._task: Task | None = None
        self._lock, self._is_closed = threading.Lock(), False

    def run(self, task: Task) -> Any:
        """Its result, or text that says why there is none."""
        with self._lock:
            if self._is_closed:
                return "The explorer has stopped."
            if self._process is None or self._process.poll() is not None:
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _START, *sys.path],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,  # its progress lines
                )
            process, self._task = self._process, task
        assert process.stdin and process.stdout
        try:
            process.stdin.write(pickle.dumps(task))
            process.stdin.flush()
            found = pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self._stop(task)
            found = "The calculation stopped. 'endemia analyse' or 'endemia bifurcate' will say why."
        self._task = None
        return found

    def abandon(self, task: Task) -> None:
        timer = threading.Timer(_GRACE, self._stop, [task])
        timer.daemon = True
        timer.start()

    def close(self) -> None:
        self._is_closed = True
        self.queue.close()
        self._stop(None)

    def _stop(self, during: Task | None) -> None:
        with self._lock:
            if self._process is not None and (during is None or during is self._task):
                self._process.kill()
                self._process.wait()
                for pipe in filter(None, (self._process.stdin, self._process.stdout)):
                    with contextlib.suppress(OSError):
                        pipe.close()
                self._process = None


def work() -> None:
    """The worker process. It ends when the server does, since its input then closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    with contextlib.suppress(EOFError):
        while True:
            answers.write(pickle.dumps(attempt(pickle.load(sys.stdin.buffer))))
            answers.flush()
