"""One open page: what its user has changed, and what is worked out when."""

import contextlib
import traceback
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.layouts import column, row
from bokeh.models import CustomJS
from bokeh.models.widgets.buttons import Button
from bokeh.models.widgets.markups import Div

from endemia.bifurcation.diagram import Diagram
from endemia.errors import EndemiaError
from endemia.language.writer import to_text
from endemia.model.formula_parser import Formula
from endemia.report.explorer.background import JobQueue, Task, Worker, diagram_of
from endemia.report.explorer.feed import Feed, Text
from endemia.report.explorer.frames import Frame, Frames, Parts, searched, simulated
from endemia.report.explorer.subject import MOST_FOR_DIAGRAM, Source, Subject
from endemia.report.explorer.view import View

T = TypeVar("T")

_REST, _WATCH = 250, 300  # milliseconds
_SAVE = """
const link = document.createElement("a")
link.href = URL.createObjectURL(new Blob([cb_obj.tags[1]], {type: "text/plain"}))
link.download = name
link.click()
setTimeout(() => URL.revokeObjectURL(link.href), 10000)
"""


class Services:
    """What all pages share. A diagram has a process of its own, or the run and the equilibria would wait for it."""

    def __init__(self, source: Source) -> None:
        self.source, self.quick = source, JobQueue()
        self.frames, self.diagrams = Worker(), Worker()

    def close(self) -> None:
        for part in (self.quick, self.frames, self.diagrams):
            part.close()


def _stamps(files: Iterable[Path]) -> dict[Path, object]:
    found: dict[Path, object] = dict.fromkeys(files)
    for file in found:
        with contextlib.suppress(OSError):  # an editor may remove a file for a moment as it saves
            found[file] = (status := file.stat()).st_mtime_ns, status.st_size
    return found


class Page:
    """Its methods run on the server's thread, and hand all work on models to the queues."""

    def __init__(self, document: Document, services: Services) -> None:
        self._document, self._services = document, services
        self._changes: dict[str, Formula] = {}
        self._until: str | None = None
        self._subject: Subject | None = None
        self._varied, self._turn = "", 0  # the bifurcation parameter, and the count of requests
        self._traced: object = None  # what the diagram that is shown, or is coming, is of
        self._task: Task | None = None  # for the diagram
        self._completing: list[Task] = []  # for the rest of the frame
        self._seen = self._read = _stamps(filter(None, [services.source.file]))
        self._feed = feed = Feed()
        self._title, self._file_problem, self._value_problem = (Text(feed, m) for m in ("title", "problem", "problem"))
        self._body = column(Div(text="Reading the model…"), sizing_mode="stretch_width")
        reset, self._download = Button(label="Reset"), Button(label="Download .epi")
        reset.on_click(self._reset)
        self._download.on_click(self._save)
        name = f"{services.source.file.stem if services.source.file else 'model'}-explored.epi"
        self._download.js_on_change("tags", CustomJS(args={"name": name}, code=_SAVE))
        top = row(self._title.div, reset, self._download, sizing_mode="stretch_width")
        problems = self._file_problem.div, self._value_problem.div
        document.title = "Endemia"
        document.add_root(column(top, *problems, self._body, sizing_mode="stretch_width", margin=(10, 14)))
        document.add_root(feed.carrier)
        document.on_event(DocumentReady, self._begin)  # the feed reaches only a browser that is listening

    def _begin(self, event: object) -> None:
        self._document.add_periodic_callback(self._watch, _WATCH)
        self._reload()

    def _hand_over(
        self, queue: JobQueue, kind: str, work: Callable[[], T], then: Callable[[T], None], problem: Text
    ) -> None:
        def job() -> None:
            try:
                result = work()
                self._soon(lambda: then(result))
            except Exception as error:
                if not isinstance(error, EndemiaError):
                    traceback.print_exc()
                text = str(error) if isinstance(error, EndemiaError) else f"Endemia failed here: {error!r}"
                self._soon(lambda: problem.say(text, "What is below is from before this change."))

        queue.submit((self, kind), job)

    def _send(self, worker: Worker, kind: str, task: Task, then: Callable[[Any], None]) -> None:
        self._hand_over(worker.queue, kind, lambda: worker.run(task), then, self._value_problem)

    def _soon(self, change: Callable[[], None]) -> None:
        def apply() -> None:
            change()
            self._feed.send()

        with contextlib.suppress(AttributeError):  # Bokeh empties the document of a page that was closed
            self._document.add_next_tick_callback(apply)

    def _watch(self) -> None:
        """A file is read once it has stood still for one look, so that half of a save is not."""
        before, self._seen = self._seen, _stamps(self._seen)
        if self._seen == before != self._read:
            self._reload()

    def _reload(self) -> None:
        old, changes, until, self._read = self._subject, dict(self._changes), self._until, self._seen

        def read() -> tuple[Subject, Frames, dict[str, Formula], Frame]:
            subject = self._services.source.read()
            frames, now, before = Frames(subject), subject.model.declared, old.model.declared if old else {}
            # An edit of the file overrules the slider for the same value, and no other.
            kept = {name: value for name, value in changes.items() if now.get(name) == before[name]}
            _ = subject.plane, subject.shown, subject.first_varied
            with contextlib.suppress(EndemiaError):
                return subject, frames, kept, frames.at(kept, until, is_resting=True)
            return subject, frames, {}, frames.at({}, is_resting=True)

        self._hand_over(self._services.quick, "read", read, lambda found: self._rebuild(*found), self._file_problem)

    def _rebuild(self, subject: Subject, frames: Frames, changes: dict[str, Formula], frame: Frame) -> None:
        self._subject, self._frames, self._changes, self._traced = subject, frames, changes, None
        self._read = _stamps(subject.files) | {file: self._read[file] for file in subject.files if file in self._read}
        self._seen = self._read
        self._until = None if frame.until == subject.until else self._until
        self._varied = self._varied if self._varied in frame.values else subject.first_varied
        self._view = View(self._feed, subject, frame, changes, self._moved, self._ended)
        self._turn += 1
        self._show(frame, self._view, self._turn, is_resting=True)
        self._title.say(subject.model)
        self._file_problem.say("", "")
        self._document.title = subject.model.title or "Endemia"
        self._body.children = [self._view.layout]

    def _moved(self, name: str, value: Formula) -> None:
        assert self._subject is not None
        self._changes[name] = value
        if value == "":
            del self._changes[name]
        if name in self._subject.model.parameter_names:
            self._varied = name
        self._update()

    def _ended(self, until: str) -> None:
        self._until = until.strip() or None
        self._update()

    def _reset(self) -> None:
        if self._subject is not None:
            self._changes = {}
            self._update()

    def _update(self, is_resting: bool = False) -> None:
        self._turn += 1
        frames, changes, until, view, turn = self._frames, dict(self._changes), self._until, self._view, self._turn
        self._hand_over(
            self._services.quick,
            "frame",
            lambda: frames.at(changes, until, is_resting),
            lambda frame: self._show(frame, view, turn, is_resting),
            self._value_problem,
        )

    def _show(self, frame: Frame, view: View, turn: int, is_resting: bool) -> None:
        if view is not self._view:
            return
        self._value_problem.say("", "")
        view.show(frame)
        view.controls.show(frame.values, self._changes)
        if is_resting and turn == self._turn:
            self._complete(frame, view, turn)
        self._trace(frame, is_resting and turn == self._turn)
        if turn == self._turn and not is_resting:
            self._document.add_timeout_callback(lambda: self._update(True) if turn == self._turn else None, _REST)

    def _complete(self, frame: Frame, view: View, turn: int) -> None:
        """Sends for the parts that the frame lacks, and shows each as it comes."""

        def arrived(part: str, found: Parts | str) -> None:
            nonlocal frame
            if turn == self._turn:
                parts: Parts = {part: found} if isinstance(found, str) else found
                view.show(frame := replace(frame, **parts))
                if part == "equilibria":
                    self._frames.last = None if isinstance(frame.equilibria, str) else frame.equilibria
                    self._trace(frame, is_resting=True)

        due: dict[str, Task] = {"equilibria": partial(searched, frame.model)} if frame.is_search_due else {}
        due |= {"run": partial(simulated, frame.model, frame.until)} if frame.run is None else {}
        for task in self._completing:
            self._services.frames.abandon(task)
        self._completing = list(due.values())
        for part, task in due.items():
            self._send(self._services.frames, part, task, partial(arrived, part))

    def _trace(self, frame: Frame, is_resting: bool) -> None:
        assert self._subject is not None
        name, chart = self._varied, self._view.bifurcation
        if not name:
            chart.show("The model has no value to vary.")
            return
        chart.place(frame, name)
        reach = self._view.controls.range(name)
        if len(frame.model.states) > MOST_FOR_DIAGRAM:
            chart.show(f"Branches are followed here for up to {MOST_FOR_DIAGRAM} states. Use 'endemia bifurcate'.")
            return
        wanted = name, reach, {other: value for other, value in self._changes.items() if other != name}
        if wanted == self._traced:
            return
        is_new_axis = not isinstance(self._traced, tuple) or self._traced[0] != name
        chart.wait()
        if self._task is not None:
            self._services.diagrams.abandon(self._task)
        self._traced = self._task = None
        if not (is_resting or is_new_axis):
            return
        # With a rate of exactly nothing, a model often has a whole line of equilibria, from which no branch leads.
        ends = reach.low + (reach.high - reach.low) / 500 * (reach.low == 0), reach.high
        self._traced, self._task = wanted, (task := partial(diagram_of, frame.model, name, ends, self._subject.shown))

        def arrived(found: Diagram | str) -> None:
            if task is self._task:
                chart.show(found)

        self._send(self._services.diagrams, "diagram", task, arrived)

    def _save(self) -> None:
        subject, changes = self._subject, dict(self._changes)

        def send(text: str) -> None:
            tags: list[Any] = self._download.tags or [0]
            self._download.tags = [tags[0] + 1, text]  # counted, so that the same text is sent again

        if subject is not None:
            self._hand_over(
                self._services.quick,
                "save",
                lambda: to_text(subject.model.with_values(**changes)),
                send,
                self._value_problem,
            )
