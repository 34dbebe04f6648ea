"""Drives the page as a user does: with the pointer, through a download folder, and in real shells."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from jobs_support import load, started, wait_for

SHELL_FLAGS = {"bash": ["-c"], "zsh": ["-f", "-o", "extendedglob", "-c"], "pwsh": ["-NoProfile", "-Command"]}
PRINT_ARGUMENTS = "import os, sys; os.write(1, bytes(1).join(map(os.fsencode, sys.argv[1:])))"


def program(*names):
    """Finds a browser or shell. Without it the test is skipped, or fails if TRNNM_REQUIRE names it."""
    path = next(filter(None, map(shutil.which, names)), None)
    if not path:
        give_up = pytest.fail if names[0] in os.environ.get("TRNNM_REQUIRE", "").split() else pytest.skip
        give_up(f"there is no {names[0]} on PATH")
    return path


def page_data(name):
    """What a page holds, for the tests that need no browser."""
    return json.loads(re.search(r'id="data">(.*)</script>', Path(name).read_text("utf-8"))[1])


def words_of(command, shell="bash"):
    """A command's arguments, as a real shell hands them to a program."""
    printer = f"{'& ' * (shell == 'pwsh')}'{sys.executable}' -S -c '{PRINT_ARGUMENTS}'"
    line = [program(shell), *SHELL_FLAGS[shell], printer + command.removeprefix("trnnm")]
    return os.fsdecode(subprocess.run(line, capture_output=True, check=True).stdout).split("\0")


def arguments(tab, box="#command", shell="bash"):
    return words_of(tab.text_content(f"{box} code"), shell)


def downloaded(folder, press_save, names):
    """Presses Save, and waits for the browser's files. Returns the masks by "marked" and "erased"."""
    before = set(folder.glob("*.png"))
    press_save()
    expected = names()
    wait_for(
        lambda: sum(bool(path.stat().st_size) for path in set(folder.glob("*.png")) - before) == len(expected)
    )
    return {name.split(".")[-4]: load(folder / name) for name in expected}


def canvas_box(tab):
    return tab.evaluate("document.querySelector('canvas').getBoundingClientRect().toJSON()")


def on_screen(tab, size, x, y):
    """Where the middle of a pixel is, while the whole picture is fitted to the canvas."""
    box, (height, width) = canvas_box(tab), size
    scale = min(box["width"] / width, box["height"] / height)
    return (
        box["x"] + box["width"] / 2 + (x + 0.5 - width / 2) * scale,
        box["y"] + box["height"] / 2 + (y + 0.5 - height / 2) * scale,
    )


def drag(tab, size, key, start, end=None):
    tab.keyboard.press(key)
    tab.mouse.move(*on_screen(tab, size, *start))
    tab.mouse.down()
    if end:
        tab.mouse.move(*on_screen(tab, size, *end))
    tab.mouse.up()


def typed(tab, shape):
    tab.fill("#numbers", shape)
    tab.keyboard.press("Enter")


def readout(tab, size=None, x=None, y=None):
    if size:
        tab.mouse.move(*on_screen(tab, size, x, y))
    return " ".join(tab.inner_text("#readout").split())


def canvas_colours(tab, places):
    """What the canvas shows at these places in the window, once it has been drawn."""
    script = """async (places) => {
        await new Promise(requestAnimationFrame);
        const canvas = document.querySelector("canvas");
        const { x: left, y: top, width, height } = canvas.getBoundingClientRect();
        const pen = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
        pen.drawImage(canvas, 0, 0);
        return places.map(([x, y]) => [...pen.getImageData(x - left, y - top, 1, 1).data.slice(0, 3)]);
    }"""
    return list(map(tuple, tab.evaluate(script, places)))


def colours(tab, size, *pixels):
    return canvas_colours(tab, [on_screen(tab, size, *pixel) for pixel in pixels])


def across_the_canvas(tab):
    """The colours along a line just above the canvas's middle, which misses the pointer's outline."""
    box = canvas_box(tab)
    return canvas_colours(
        tab, [(box["x"] + x, box["y"] + box["height"] / 2 - 16) for x in range(int(box["width"]))]
    )


@contextmanager
def firefox(downloads):
    """Starts Firefox, and yields a function that sends it a WebDriver command.

    Playwright cannot drive Firefox ESR, and Debian has no geckodriver, so this speaks Marionette: each
    message is a JSON list, after its length and a colon.
    """
    profile = Path("firefox").absolute()
    profile.mkdir()
    preferences = {
        "marionette.port": 0,
        "browser.download.folderList": 2,
        "browser.download.dir": str(downloads),
        "browser.download.alwaysOpenPanel": False,
        "fission.autostart": False,  # These two spare the start of idle processes.
        "dom.ipc.processPrelaunch.enabled": False,
    }
    (profile / "user.js").write_text(
        "".join(f'user_pref("{key}", {json.dumps(value)});\n' for key, value in preferences.items())
    )
    command = [
        program("firefox-esr", "firefox"),
        "--headless",
        "--marionette",
        "--no-remote",
        "--profile",
        profile,
    ]
    port = profile / "MarionetteActivePort"
    with started(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        wait_for(lambda: port.exists() and port.read_text())
        with (
            socket.create_connection(("127.0.0.1", int(port.read_text())), 60) as link,
            link.makefile("rb") as replies,
        ):

            def receive():
                return json.loads(replies.read(int(b"".join(iter(lambda: replies.read(1) or b":", b":")))))

            def send(name, **parameters):
                message = json.dumps([0, 1, f"WebDriver:{name}", parameters]).encode()
                link.sendall(b"%d:%s" % (len(message), message))
                _, _, error, result = receive()
                assert not error, error
                return result.get("value")

            receive()
            send("NewSession")
            yield send
