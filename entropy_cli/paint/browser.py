"""Bringing the user to the page."""

from __future__ import annotations

import os
import socket
import sys
import threading
import webbrowser
from urllib.parse import urlsplit


def invite(address: str, may_open: bool) -> str:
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
