"""Serving the page of `tune --draw` over HTTP, and bringing the user to its address.

The server listens on the loopback interface alone. Its address contains a *token*, a secret that is new at each start,
and a request without the token is refused. The others get a file from `static/`, or what `requests.py` returns.
"""

from __future__ import annotations

import json
import os
import re
import secrets
import socket
import sys
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from entropy_cli.core.errors import EntthreshError, InputError, UsageError, describe_error
from entropy_cli.core.text import make_printable
from entropy_cli.paint.requests import ROUTES, RequestArguments
from entropy_cli.paint.workspace import Workspace

_HOST = "127.0.0.1"  # so that no other computer can connect
# What a request may give as its `Host`. Any port will do, since a tunnel may change it.
_LOCAL_HOST_HEADER = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
_MAX_BODY_BYTES = 1 << 20  # of a POST, which is read into memory
_CONTENT_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}  # by a file's suffix
# The only files that are served, by name. No path is ever made from a request.
_STATIC_FILES = {
    path.name: path for path in Path(__file__).with_name("static").iterdir() if path.suffix in _CONTENT_TYPES
}
# Sent with every response, so that nothing is cached, and the page neither loads from nor is framed by another site.
_RESPONSE_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "Referrer-Policy": "same-origin",  # the address holds the token
    "X-Content-Type-Options": "nosniff",
}


class _RequestError(Exception):
    """A request that is refused or has failed, with the HTTP status and the reason to send back."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        self.status, self.reason = status, reason


class _PageServer(ThreadingTCPServer):
    """The HTTP server for a workspace. It has a new token, and answers each request on a new thread."""

    daemon_threads = True
    request_queue_size = 64
    allow_reuse_address = os.name != "nt"  # on Windows it would let two programs share a port

    def __init__(self, workspace: Workspace, port: int) -> None:
        self.workspace, self.token = workspace, secrets.token_urlsafe(24)
        super().__init__((_HOST, port), _RequestHandler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Print the traceback of an error in handling a request, unless it is an `OSError`."""
        if not isinstance(sys.exception(), OSError):  # such as a tab that was closed
            super().handle_error(request, client_address)


class _RequestHandler(BaseHTTPRequestHandler):
    """Checks a single HTTP request, and answers it."""

    server: _PageServer
    timeout = 30  # seconds that a read from the connection, or a write to it, may take

    def do_GET(self) -> None:
        """Answer a GET or a POST, with its response or with the reason why there is none."""
        try:
            self._send_body(HTTPStatus.OK, *self._make_response())
        except _RequestError as error:
            self.send_error(error.status, error.reason)

    do_POST = do_GET

    def _make_response(self) -> tuple[str, bytes]:
        """Check the request and carry it out. Return the content type and the body, or raise `_RequestError`."""
        path, _, query = self.path.partition("?")
        token, slash, name = path.removeprefix("/").partition("/")
        self._check_sender(token + slash)
        if self.command == "GET" and (file := _STATIC_FILES.get(name or "index.html")):
            return f"{_CONTENT_TYPES[file.suffix]}; charset=utf-8", file.read_bytes()
        if (self.command, name) not in ROUTES:
            raise _RequestError(HTTPStatus.NOT_FOUND, "there is no such request")
        arguments = self._read_json_body() if self.command == "POST" else _parse_query(query)
        try:
            response = ROUTES[self.command, name](self.server.workspace, arguments)
        except UsageError as error:
            raise _RequestError(HTTPStatus.BAD_REQUEST, describe_error(error)) from None
        except (InputError, OSError) as error:
            raise _RequestError(HTTPStatus.UNPROCESSABLE_ENTITY, describe_error(error)) from None
        except Exception as error:
            raise _RequestError(HTTPStatus.INTERNAL_SERVER_ERROR, describe_error(error)) from None
        if isinstance(response, bytes):
            return "image/png", response
        return "application/json", json.dumps(response).encode()

    def _check_sender(self, path_prefix: str) -> None:
        """Raise `_RequestError` unless the request comes from the page, and `path_prefix` is the token and a slash.

        A web site can make its name resolve to 127.0.0.1 (DNS rebinding), but then that name is the `Host`.
        """
        host = self.headers.get("Host", "")
        if not _LOCAL_HOST_HEADER.fullmatch(host) or self.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise _RequestError(HTTPStatus.FORBIDDEN, f"only a page at {_HOST} or localhost is answered")
        if not secrets.compare_digest(path_prefix.encode(), f"{self.server.token}/".encode()):
            raise _RequestError(
                HTTPStatus.FORBIDDEN, "use the whole address that entthresh printed; it is new at each start"
            )

    def _read_json_body(self) -> RequestArguments:
        """Return the JSON object in the request's body. Raise `_RequestError` if it is too large or is no object."""
        length = self.headers.get("Content-Length", "")
        if not re.fullmatch("[0-9]{1,18}", length):
            raise _RequestError(HTTPStatus.LENGTH_REQUIRED, "the request must state its length")
        if int(length) > _MAX_BODY_BYTES:
            self._discard_body(min(int(length), 64 * _MAX_BODY_BYTES))
            raise _RequestError(
                HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"a request may have at most {_MAX_BODY_BYTES} bytes"
            )
        try:
            arguments = json.loads(self.rfile.read(int(length)))
        except (ValueError, RecursionError):
            arguments = None
        if not isinstance(arguments, dict):
            raise _RequestError(HTTPStatus.BAD_REQUEST, "the request must be a JSON object")
        return arguments

    def _discard_body(self, length: int) -> None:
        """Read and drop up to `length` bytes of the body, since a sender that is cut off never reads the reason."""
        self.connection.settimeout(1)
        with suppress(OSError):
            while length > 0 and (block := self.rfile.read(min(length, _MAX_BODY_BYTES))):
                length -= len(block)

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        """Send an error as plain text, which the page can show, instead of the base class's HTML."""
        self._send_body(code, "text/plain; charset=utf-8", make_printable(message or HTTPStatus(code).phrase).encode())

    def _send_body(self, status: int, content_type: str, body: bytes) -> None:
        """Send a whole response: its status, its headers and its body."""
        self.send_response(status)
        headers = _RESPONSE_HEADERS | {"Content-Type": content_type, "Content-Length": str(len(body))}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, since each line would hold the token."""


def _parse_query(query: str) -> RequestArguments:
    """Return the arguments in an address's query, with whole numbers as ints.

    Any other value stays text, and is refused where a number is needed.
    """
    return {name: int(text) if re.fullmatch("-?[0-9]{1,18}", text) else text for name, text in parse_qsl(query)}


@contextmanager
def serve_page(workspace: Workspace, port: int) -> Iterator[str]:
    """Serve the page in the background during a `with` block, and yield its address. Port 0 means any free port."""
    try:
        server = _PageServer(workspace, port)
    except OSError as error:
        raise EntthreshError(f"cannot listen on port {port}: {describe_error(error)}; try another --port") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://{_HOST}:{server.server_address[1]}/{server.token}/"
        finally:
            server.shutdown()


def invite_user(address: str, may_open: bool) -> str:
    """Open the page in a browser if that is allowed and there is a screen. Return what to tell the user."""
    if may_open and _has_display():
        # On a thread, since `webbrowser.open` may wait for the browser to end.
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        return f"The page opens in your browser. If it does not, go to\n  {address}"
    port, user = urlsplit(address).port, os.environ.get("USER")
    machine = f"{user}@{socket.gethostname()}" if user else socket.gethostname()
    return (
        f"Open this page in your browser:\n  {address}\n"
        f"If that is on another computer, first run there:\n  ssh -L {port}:127.0.0.1:{port} {machine}"
    )


def _has_display() -> bool:
    """Return whether a browser that is started here would appear on the user's screen."""
    if sys.platform in ("darwin", "win32"):
        return "SSH_CONNECTION" not in os.environ
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
