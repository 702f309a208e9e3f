"""Headless Chromium, for the pages that these tests make or serve."""

import os
import shutil
from contextlib import contextmanager

import pytest

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
LAPTOP, PHONE = (1280, 800), (390, 800)


def find_chromium():
    named = os.environ.get("CHROMIUM")
    names = [named] if named else ["chromium", "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs Playwright")
    if not (path := find_chromium()):
        pytest.skip("needs Chromium on PATH, or named in CHROMIUM")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=QUIET)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visit(browser, url, size=LAPTOP):
    """The page at `url`. It must log no error, open no dialog, and ask for nothing elsewhere."""
    page = browser.new_page(viewport={"width": size[0], "height": size[1]})
    page.set_default_timeout(120_000)
    own, faults = (url, url.replace("http:", "ws:"), "data:", "blob:"), []

    def route(request):
        if request.request.url.startswith(own):
            return request.continue_()
        faults.append(f"asked for {request.request.url}")
        return request.abort()

    page.route("**/*", route)
    page.on("websocket", lambda socket: socket.url.startswith(own) or faults.append(socket.url))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    try:
        page.goto(url)
        yield page
        assert not faults
    finally:
        page.close()


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")
