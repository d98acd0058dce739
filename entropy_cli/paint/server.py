"""The page's server. It listens on this machine alone, and answers only those who have its address.

Bringing the user to the page.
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

from entropy_cli.core.errors import EntthreshError, InputError, UsageError, cause_of
from entropy_cli.core.text import printable
from entropy_cli.paint.requests import ROUTES, Given
from entropy_cli.paint.workspace import Workspace

_HOST = "127.0.0.1"
_THIS_MACHINE = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)  # a tunnel may change the port
_MOST_BYTES = 1 << 20
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_STATIC = {path.name: path for path in Path(__file__).with_name("static").iterdir() if path.suffix in _TYPES}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "Referrer-Policy": "same-origin",  # the address holds the token
    "X-Content-Type-Options": "nosniff",
}


class _Refusal(Exception):
    def __init__(self, status: HTTPStatus, reason: str) -> None:
        self.status, self.reason = status, reason


class _Server(ThreadingTCPServer):
    daemon_threads, request_queue_size = True, 64
    allow_reuse_address = os.name != "nt"  # where it would let two programs share a port

    def __init__(self, workspace: Workspace, port: int) -> None:
        self.workspace, self.token = workspace, secrets.token_urlsafe(24)
        super().__init__((_HOST, port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # such as a tab that was closed
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def do_GET(self) -> None:
        try:
            self._send(HTTPStatus.OK, *self._answer())
        except _Refusal as refusal:
            self.send_error(refusal.status, refusal.reason)

    do_POST = do_GET

    def _answer(self) -> tuple[str, bytes]:
        path, _, query = self.path.partition("?")
        token, slash, name = path.removeprefix("/").partition("/")
        self._check_sender(token + slash)
        if self.command == "GET" and (file := _STATIC.get(name or "index.html")):
            return f"{_TYPES[file.suffix]}; charset=utf-8", file.read_bytes()
        if (self.command, name) not in ROUTES:
            raise _Refusal(HTTPStatus.NOT_FOUND, "there is no such request")
        given = self._body() if self.command == "POST" else _numbers_in(query)
        try:
            answer = ROUTES[self.command, name](self.server.workspace, given)
        except UsageError as error:
            raise _Refusal(HTTPStatus.BAD_REQUEST, cause_of(error)) from None
        except (InputError, OSError) as error:
            raise _Refusal(HTTPStatus.UNPROCESSABLE_ENTITY, cause_of(error)) from None
        except Exception as error:
            raise _Refusal(HTTPStatus.INTERNAL_SERVER_ERROR, cause_of(error)) from None
        return ("image/png", answer) if isinstance(answer, bytes) else ("application/json", json.dumps(answer).encode())

    def _check_sender(self, folder: str) -> None:
        """A web site can make its own name lead here, but then that name is the `Host`."""
        host = self.headers.get("Host", "")
        if not _THIS_MACHINE.fullmatch(host) or self.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise _Refusal(HTTPStatus.FORBIDDEN, f"only a page at {_HOST} or localhost is answered")
        if not secrets.compare_digest(folder.encode(), f"{self.server.token}/".encode()):
            raise _Refusal(
                HTTPStatus.FORBIDDEN, "use the whole address that entthresh printed; it is new at each start"
            )

    def _body(self) -> Given:
        length = self.headers.get("Content-Length", "")
        if not re.fullmatch("[0-9]{1,18}", length):
            raise _Refusal(HTTPStatus.LENGTH_REQUIRED, "the request must state its length")
        if int(length) > _MOST_BYTES:
            self._discard(min(int(length), 64 * _MOST_BYTES))
            raise _Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"a request may have at most {_MOST_BYTES} bytes")
        try:
            given = json.loads(self.rfile.read(int(length)))
        except (ValueError, RecursionError):
            given = None
        if not isinstance(given, dict):
            raise _Refusal(HTTPStatus.BAD_REQUEST, "the request must be a JSON object")
        return given

    def _discard(self, length: int) -> None:
        """A sender that is cut off never reads why."""
        self.connection.settimeout(1)
        with suppress(OSError):
            while length > 0 and (part := self.rfile.read(min(length, _MOST_BYTES))):
                length -= len(part)

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        self._send(code, "text/plain; charset=utf-8", printable(message or HTTPStatus(code).phrase).encode())

    def _send(self, status: int, kind: str, body: bytes) -> None:
        self.send_response(status)
        for name, value in (_HEADERS | {"Content-Type": kind, "Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Nothing: each line would hold the token."""


def _numbers_in(query: str) -> Given:
    """What is no whole number stays text, and is refused where a number is needed."""
    return {name: int(text) if re.fullmatch("-?[0-9]{1,18}", text) else text for name, text in parse_qsl(query)}


@contextmanager
def serve_page(workspace: Workspace, port: int) -> Iterator[str]:
    """It gives the page's address."""
    try:
        server = _Server(workspace, port)
    except OSError as error:
        raise EntthreshError(f"cannot listen on port {port}: {cause_of(error)}; try another --port") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://{_HOST}:{server.server_address[1]}/{server.token}/"
        finally:
            server.shutdown()


def invite_user(address: str, may_open: bool) -> str:
    """Open the page where there is a screen. It returns what to tell the user."""
    if may_open and _has_display():
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()  # which may wait for it
        return f"The page opens in your browser. If it does not, go to\n  {address}"
    port, user = urlsplit(address).port, os.environ.get("USER")
    machine = f"{user}@{socket.gethostname()}" if user else socket.gethostname()
    return (
        f"Open this page in your browser:\n  {address}\n"
        f"If that is on another computer, first run there:\n  ssh -L {port}:127.0.0.1:{port} {machine}"
    )


def _has_display() -> bool:
    if sys.platform in ("darwin", "win32"):
        return "SSH_CONNECTION" not in os.environ
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
