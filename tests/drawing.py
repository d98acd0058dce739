"""`tune --draw` as a program of its own, and a user at its page."""

import base64
import http.client
import json
import os
import re
import signal
import subprocess
import sys
import threading
import uuid
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import numpy as np
from support import HAS_BROWSER, IS_ROOT, PROGRAM, cli, frames, load, save

from entropy_cli.core.text import split_shell_words

PATIENCE = 180_000  # milliseconds, after which a test counts as hung
# Windows sends Ctrl-C only to a whole console, so there the program presses it once a file appears.
WITH_CTRL_C = """
import os, signal, sys, threading, time
from entropy_cli.cli import run

def press_ctrl_c(path):
    while not os.path.exists(path):
        time.sleep(0.05)
    signal.raise_signal(signal.SIGINT)

threading.Thread(target=press_ctrl_c, args=[sys.argv.pop(1)], daemon=True).start()
run()
"""


class Program:
    def __init__(self, process, ctrl_c):
        self.process, self.ctrl_c, self.said = process, ctrl_c, ""
        while not (found := re.search(r"http://\S+", self.said)):
            line = process.stderr.readline()
            assert line, self.said
            self.said += line
        self.address = found[0]
        self.port, self.folder = urlsplit(self.address).port, urlsplit(self.address).path

    def request(self, method, path, body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE / 1000)
        try:
            connection.request(method, path, body, {name.replace("_", "-"): one for name, one in headers.items()})
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def get(self, name, **query):
        status, body = self.request("GET", f"{self.folder}{name}?{urlencode(query)}")
        assert status == 200, body
        return load(body) if body.startswith(b"\x89PNG") else json.loads(body)

    def post(self, name, **given):
        status, body = self.request("POST", self.folder + name, json.dumps(given))
        assert status == 200, body
        return json.loads(body)

    def paint(self, brush, *points, input=0, position=0, width=3):
        self.post("paint", input=input, position=position, brush=brush, width=width, points=points)

    def until(self, condition):
        state, idle = self.get("state", after=-1), 0
        while not condition(state):
            before, state = state["revision"], self.get("state", after=state["revision"])
            idle = idle + 1 if state["revision"] == before else 0
            assert idle < 6, state
        return state

    def outlines(self, input=0, position=0, **window):
        """What is said of them, and the mask, once they are up to date."""
        place, key = {"input": input, "position": position}, f"{input}/{position}"
        self.post("look", view=place | window, thumbnails=[])
        state = self.until(lambda state: state["outlines"].get(key, {}).get("isCurrent") or state["problem"])
        assert not state["problem"], state["problem"]
        said = state["outlines"][key]
        return said, self.get("mask", **place, **window, number=said["number"], side=2560) > 0

    def save(self):
        self.post("save")
        return self.until(lambda state: not state["isReporting"])

    def refusal(self, name, **given):
        status, body = self.request("POST", self.folder + name, json.dumps(given))
        assert status >= 400
        return body.decode()

    def end(self, how=signal.SIGINT):
        if os.name == "posix":
            self.process.send_signal(how)
            # Python misses a signal that comes just before it begins to wait at a named pipe.
            again = threading.Timer(30, self.process.send_signal, [how])
            again.daemon = True
            again.start()
        else:
            self.ctrl_c.touch()
        self.printed, rest = self.process.stdout.read(), self.process.stderr.read()
        self.said += rest
        assert "Traceback" not in self.said, self.said
        return self.process.wait()


def discs(seed=0, shape=(96, 128)):
    """Bright discs around (16, 16), (48, 16) and so on; and their mask."""
    y, x = np.indices(shape)
    truth = np.hypot(y % 32 - 15.5, x % 32 - 15.5) < 8
    return np.random.default_rng(seed).normal(60 + 100 * truth, 12).clip(0, 255).astype("u1"), truth


def folder(count=2):
    for seed in range(count):
        save(f"in/{seed}.png", discs(seed)[0])


def teach(program, x=0, y=0, **place):
    for down in (y, y + 32):
        program.paint("object", (x + 11, down + 16), (x + 21, down + 16), width=5, **place)
        program.paint("background", (x + 2, down + 27), (x + 90, down + 27), **place)


def masks_of(state):
    """What the command of the last Save draws."""
    rows = cli(*split_shell_words(state["saved"]["maskCommand"])[1:], "--overwrite").rows
    return [page > 0 for output in dict.fromkeys(row["output"] for row in rows) for _, page in frames(output)]


def counts_of(state):
    rows = cli(*split_shell_words(state["saved"]["countCommand"])[1:], "--overwrite").rows
    return [int(row["objects"]) for row in rows]


@contextmanager
def drawing(*words, browser=False, prelude="", **options):
    """`prelude` is Python that the program runs first."""
    ctrl_c = Path("..", f"ctrl-c-{uuid.uuid4()}").resolve()
    program = PROGRAM if os.name == "posix" and not prelude else [sys.executable, "-c", prelude + WITH_CTRL_C, ctrl_c]
    words = [*program, "tune", "--draw", *([] if browser else ["--no-browser"]), *map(str, words)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            yield Program(process, ctrl_c)
        finally:
            process.kill()


@contextmanager
def chromium():
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=HAS_BROWSER, chromium_sandbox=not IS_ROOT)
        yield browser
        browser.close()


class User:
    """Points are in the image's pixels, while it is fitted to the stage."""

    def __init__(self, browser, program, size=(1280, 800), **options):
        self.program, self.errors, self.requests = program, [], []
        self.page = browser.new_page(viewport={"width": size[0], "height": size[1]}, **options)
        self.page.set_default_timeout(PATIENCE)
        self.page.on("pageerror", lambda error: self.errors.append(error))
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.goto(program.address)
        self.settle()

    def settle(self):
        self.page.wait_for_selector("#name:not(:empty)")
        self.page.wait_for_selector("#stage[aria-busy=false]")
        assert not self.errors

    def text(self, name):
        return self.page.locator(f"#{name}").text_content()

    def on_screen(self, points, shape):
        box, size = self.page.locator("#stage").bounding_box(), np.array(shape[1::-1])
        room = np.array([box["width"], box["height"]])
        zoom = min(room / size)
        return (np.array([box["x"], box["y"]]) + (room - zoom * size) / 2 + zoom * np.array(points)).tolist()

    def drag(self, points, shape, **options):
        first, *rest = self.on_screen(points, shape)
        self.page.mouse.move(*first)
        self.page.mouse.down(**options)
        for point in rest:
            self.page.mouse.move(*point)
        self.page.mouse.up(**options)

    def paint(self, key, points, shape):
        self.page.keyboard.press(key)
        self.drag(points, shape)

    def canvas(self, selector):
        """Its pixels in RGBA."""
        return load(base64.b64decode(self.page.locator(selector).evaluate("one => one.toDataURL()").split(",")[1]))

    def save(self):
        with self.page.expect_response("**/save"):
            self.page.click("#save")
        self.page.wait_for_selector("#hint:has-text('Saved. The command')")
        self.settle()
