"""One open page: what its user has changed, and what is worked out when. Then Bokeh's server, which opens pages."""

import asyncio
import contextlib
import logging
import socket
import threading
import traceback
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from bokeh.application import Application
from bokeh.application.handlers.function import FunctionHandler
from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.layouts import column, row
from bokeh.models import CustomJS
from bokeh.models.widgets.buttons import Button
from bokeh.models.widgets.markups import Div
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPHeaders, HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import ErrorHandler, OutputTransform

from endemia.bifurcation.diagram import Diagram
from endemia.errors import EndemiaError, InputError
from endemia.language.writer import to_text
from endemia.model.formula_parser import Formula
from endemia.report.explorer.charts import Feed, Text
from endemia.report.explorer.frames import Frame, Frames, JobQueue, Parts, Task, Worker, diagram_of, searched, simulated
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
_LOOPBACK = "127.0.0.1"
# Bokeh needs inline scripts and `eval`. Nothing may come from elsewhere, and no other site may frame the page.
_POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'"


def _stamps(files: Iterable[Path]) -> dict[Path, object]:
    found: dict[Path, object] = dict.fromkeys(files)
    for file in found:
        with contextlib.suppress(OSError):  # an editor may remove a file for a moment as it saves
            found[file] = (status := file.stat()).st_mtime_ns, status.st_size
    return found


class Page:
    """Its methods run on the server's thread, and hand all work on models to the queues."""

    def __init__(self, document: Document, server: "Server") -> None:
        self._document, self._server = document, server
        self._changes: dict[str, Formula] = {}
        self._until: str | None = None
        self._subject: Subject | None = None
        self._varied, self._turn = "", 0  # the bifurcation parameter, and the count of requests
        self._traced: object = None  # what the diagram that is shown, or is coming, is of
        self._task: Task | None = None  # for the diagram
        self._completing: list[Task] = []  # for the rest of the frame
        self._seen = self._read = _stamps(filter(None, [server.source.file]))
        self._feed = feed = Feed()
        self._title, self._file_problem, self._value_problem = (Text(feed, m) for m in ("title", "problem", "problem"))
        self._body = column(Div(text="Reading the model…"), sizing_mode="stretch_width")
        reset, self._download = Button(label="Reset"), Button(label="Download .epi")
        reset.on_click(self._reset)
        self._download.on_click(self._save)
        name = f"{server.source.file.stem if server.source.file else 'model'}-explored.epi"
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

    def _hand_over(self, queue: JobQueue, kind: str, work: Callable[[], T], then: Callable[[T], None]) -> None:
        problem = self._file_problem if kind == "read" else self._value_problem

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
        self._hand_over(worker.queue, kind, lambda: worker.run(task), then)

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
            subject = self._server.source.read()
            frames, now, before = Frames(subject), subject.model.declared, old.model.declared if old else {}
            # An edit of the file overrules the slider for the same value, and no other.
            kept = {name: value for name, value in changes.items() if now.get(name) == before[name]}
            _ = subject.plane, subject.shown, subject.first_varied
            with contextlib.suppress(EndemiaError):
                return subject, frames, kept, frames.at(kept, until, is_resting=True)
            return subject, frames, {}, frames.at({}, is_resting=True)

        self._hand_over(self._server.quick, "read", read, lambda found: self._rebuild(*found))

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
        show = partial(self._show, view=view, turn=turn, is_resting=is_resting)
        self._hand_over(self._server.quick, "frame", lambda: frames.at(changes, until, is_resting), show)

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
            self._server.frames.abandon(task)
        self._completing = list(due.values())
        for part, task in due.items():
            self._send(self._server.frames, part, task, partial(arrived, part))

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
            self._server.diagrams.abandon(self._task)
        self._traced = self._task = None
        if not (is_resting or is_new_axis):
            return
        # With a rate of exactly nothing, a model often has a whole line of equilibria, from which no branch leads.
        ends = reach.low + (reach.high - reach.low) / 500 * (reach.low == 0), reach.high
        self._traced, self._task = wanted, (task := partial(diagram_of, frame.model, name, ends, self._subject.shown))

        def arrived(found: Diagram | str) -> None:
            if task is self._task:
                chart.show(found)

        self._send(self._server.diagrams, "diagram", task, arrived)

    def _save(self) -> None:
        subject, changes = self._subject, dict(self._changes)

        def send(text: str) -> None:
            tags: list[Any] = self._download.tags or [0]
            self._download.tags = [tags[0] + 1, text]  # counted, so that the same text is sent again

        if subject is not None:
            self._hand_over(self._server.quick, "save", lambda: to_text(subject.model.with_values(**changes)), send)


class _Policy(OutputTransform):
    def transform_first_chunk(
        self, status_code: int, headers: HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, HTTPHeaders, bytes]:
        headers["Content-Security-Policy"] = _POLICY
        return status_code, headers, chunk


class _Local(BokehTornado):
    """Bokeh checks only the origin of a websocket, and an environment variable can widen that.

    The Host is checked too, since another site can point its own name at loopback.
    """

    def find_handler(self, request: HTTPServerRequest, **kwargs: Any) -> Any:
        own = f"http://{request.host}"
        is_known = request.path in ("/", "/ws", "/favicon.ico") or request.path.startswith("/static/")
        if request.host in self.websocket_origins and request.headers.get("Origin", own) == own and is_known:
            return super().find_handler(request, **kwargs)
        return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})

    def new_connection(self, protocol: Any, socket: Any, *args: Any, **kwargs: Any) -> Any:
        socket.set_nodelay(True)  # a message is several small frames, and TCP would hold the later ones back
        return super().new_connection(protocol, socket, *args, **kwargs)

    def resources(self, absolute_url: Any = None) -> Resources:
        return Resources(mode="server", root_url="/", components=["bokeh", "bokeh-widgets"], log_level="warn")


class Server:
    """On loopback only, in a thread of its own so that it also runs beside a notebook's event loop."""

    def __init__(self, source: Source, port: int) -> None:
        try:
            sockets = bind_sockets(port, _LOOPBACK, socket.AF_INET)
        except OSError as error:
            hint = "Choose another with --port, or leave it out to get a free one."
            raise InputError("E024", f"cannot listen on port {port}: {error.strerror}", hint) from None
        self.port: int = sockets[0].getsockname()[1]
        self.url = f"http://{_LOOPBACK}:{self.port}/"
        # All pages share these. A diagram has a process of its own, or the run and the equilibria would wait for it.
        self.source, self.quick, self.frames, self.diagrams = source, JobQueue(), Worker(), Worker()
        self._loop, self._stopping = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._run, args=[sockets], daemon=True)
        self._thread.start()

    def _run(self, sockets: list[socket.socket]) -> None:
        def open_page(document: Document) -> None:
            Page(document, self)

        async def serve() -> None:
            hosts = [f"{name}:{self.port}" for name in (_LOOPBACK, "localhost")]
            site = _Local({"/": Application(FunctionHandler(open_page))}, extra_websocket_origins=hosts)
            site.add_transform(_Policy)
            listener = HTTPServer(site)
            listener.add_sockets(sockets)
            server = BaseServer(IOLoop.current(), site, listener)
            server.start()
            await self._stopping.wait()
            server.stop()
            await listener.close_all_connections()

        logging.getLogger("tornado.access").setLevel(logging.ERROR)
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            asyncio.set_event_loop(self._loop)
            runner.run(serve())

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def stop(self) -> None:
        if self.is_running:
            self._loop.call_soon_threadsafe(self._stopping.set)
            self._thread.join(5)
        for part in (self.quick, self.frames, self.diagrams):
            part.close()
