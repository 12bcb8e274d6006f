"""Bokeh's server on a thread of its own: on loopback only, and under a secret path."""

import asyncio
import html
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from dynax.explorer.worker import Worker


class Explorer:
    """A running page at `url`. A notebook shows it, and `stop` ends it."""

    def __init__(self, session: Callable[[Worker, Any], object], port: int) -> None:
        from bokeh.server.util import bind_sockets

        self._worker, prefix = Worker(), f"/{secrets.token_urlsafe(12)}"
        sockets, port = bind_sockets("127.0.0.1", port)
        self.url, started = f"http://127.0.0.1:{port}{prefix}/", Future[Callable[[], Any]]()

        async def serve() -> None:
            from bokeh.application import Application
            from bokeh.application.handlers import FunctionHandler
            from bokeh.server.server import BaseServer
            from bokeh.server.tornado import BokehTornado
            from tornado.httpserver import HTTPServer
            from tornado.ioloop import IOLoop

            def opened(document: Any) -> None:
                session(self._worker, document)

            origins = [f"{host}:{port}" for host in ("127.0.0.1", "localhost")]
            application = BokehTornado(
                {"/": Application(FunctionHandler(opened))},
                prefix=prefix,
                extra_websocket_origins=origins,
            )
            listener, ended, loop = (
                HTTPServer(application),
                asyncio.Event(),
                asyncio.get_running_loop(),
            )
            listener.add_sockets(sockets)
            server = BaseServer(IOLoop.current(), application, listener)
            server.start()
            started.set_result(lambda: loop.call_soon_threadsafe(ended.set))
            await ended.wait()
            listener.stop()

        def run() -> None:
            try:
                asyncio.run(serve())
            except Exception as error:
                started.set_exception(error)

        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()
        self._end = started.result()

    def wait(self) -> None:
        """Until Ctrl-C."""
        try:
            while self._thread.is_alive():
                self._thread.join(0.5)
        except KeyboardInterrupt:
            self.stop()

    def stop(self) -> None:
        self._worker.stop()
        if self._thread.is_alive():
            self._end()
            self._thread.join()

    def __repr__(self) -> str:
        return f"Explorer at {self.url}"

    def _repr_html_(self) -> str:
        look = 'width="100%" height="1150" style="border: 0" allow="clipboard-write"'
        return f'<iframe src="{html.escape(self.url)}" {look}></iframe>'
