"""Bokeh's server, on loopback only, in a thread of its own so that it also runs beside a notebook's event loop."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers.function import FunctionHandler
from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPHeaders, HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import ErrorHandler, OutputTransform

from endemia.errors import InputError

_LOOPBACK = "127.0.0.1"
# Bokeh needs inline scripts and `eval`. Nothing may come from elsewhere, and no other site may frame the page.
_POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'"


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
    def __init__(self, open_page: Callable[[Document], object], port: int) -> None:
        try:
            sockets = bind_sockets(port, _LOOPBACK, socket.AF_INET)
        except OSError as error:
            hint = "Choose another with --port, or leave it out to get a free one."
            raise InputError("E024", f"cannot listen on port {port}: {error.strerror}", hint) from None
        self.port: int = sockets[0].getsockname()[1]
        self.url = f"http://{_LOOPBACK}:{self.port}/"
        self._loop, self._stopping = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._run, args=(open_page, sockets), daemon=True)
        self._thread.start()

    def _run(self, open_page: Callable[[Document], Any], sockets: list[socket.socket]) -> None:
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
