"""Headless Chromium on a folder that is served on loopback."""

import json
import os
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from helpers import needs


def in_a_browser(folder):
    """Opens driver.html, and returns the list that it posts."""
    needs("chromium")
    answers, answered = [], threading.Event()

    class Handler(SimpleHTTPRequestHandler):
        def do_POST(self):
            answers.extend(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            answered.set()

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    words = ["chromium", "--headless", "--no-first-run"]
    words += [f"--disable-{x}" for x in ("gpu", "quic", "background-networking", "component-update", "sync")]
    words += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0) + [
        f"--user-data-dir={folder.with_name('profile')}"
    ]
    with subprocess.Popen(
        [*words, f"http://127.0.0.1:{server.server_port}/driver.html"], stderr=subprocess.DEVNULL
    ) as browser:
        answered.wait(120)
        browser.terminate()
    server.shutdown(), server.server_close()
    return answers
