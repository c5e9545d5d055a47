"""Serving the page on loopback until it is stopped, and leaving no file behind."""

import logging
import mimetypes
import signal
import sys
import threading
import webbrowser
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from waitress.server import create_server

from invprob.app.commands import Execute
from invprob.app.routes import LARGEST_REQUEST, create_app
from invprob.app.worker import Worker
from invprob.support.errors import InputError

_LOOPBACK = "127.0.0.1"


def serve(
    execute: Execute, port: int, announce: Callable[[str], None], opens_browser: bool
) -> None:
    """`execute` runs a command line, and `announce` is told the page's address."""
    for name in {"SIGTERM", "SIGHUP"} & set(dir(signal)):
        signal.signal(getattr(signal, name), lambda *_: sys.exit())
    # Windows may have it registered as plain text, which browsers refuse to run.
    mimetypes.add_type("text/javascript", ".js")
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    with TemporaryDirectory(prefix="invprob-") as folder, closing(Worker()) as worker:
        app = create_app(Path(folder), worker, execute)
        try:
            server = create_server(
                app, host=_LOOPBACK, port=port, max_request_body_size=LARGEST_REQUEST
            )
        except OSError as error:
            remedy = "give another --port, or none for any that is free"
            raise InputError(f"port {port}: {error.strerror}; {remedy}") from None
        address = f"http://{_LOOPBACK}:{server.effective_port}/"  # type: ignore[union-attr]
        announce(address)
        if opens_browser:
            # Some browsers do not return until they are closed.
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        server.run()
