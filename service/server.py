"""Run the app in this process until it is told to stop."""

from __future__ import annotations

import gc
import logging
import signal
import socket
from contextlib import closing

import uvicorn

from rowfit.core.errors import SpecError
from rowfit.engine.server.hub import Hub
from rowfit.service.app import create_app
from rowfit.service.connection import Connection
from rowfit.service.logs import start_logging
from rowfit.service.settings import ServerSettings

_log = logging.getLogger("rowfit")


def serve(settings: ServerSettings) -> None:
    """On SIGTERM or Ctrl-C, finish the requests under way and checkpoint the jobs."""
    start_logging()
    with (
        _listen(settings.host, settings.port) as listener,
        closing(Hub(settings.data_dir, settings.source_root, settings, settings.scheduler)) as hub,
        closing((app := create_app(settings, hub)).state.intake),
    ):
        config = uvicorn.Config(
            app,
            http=Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=settings.drain_seconds,
        )
        server = uvicorn.Server(config)
        # uvicorn raises the signal again once it has drained, which must not skip the hub's close.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, server.handle_exit)
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        _log.info("serving on http://%s:%d", host, listener.getsockname()[1])
        gc.freeze()  # else each full collection walks all that was imported, and delays requests
        server.run([listener])


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0]
        raise SpecError(f"cannot listen on {host}:{port}: {reason}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
