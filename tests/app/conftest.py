"""The page, served by `invprob app` itself and driven in headless Chromium."""

import http.client
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit

import pytest
import torch
from playwright.sync_api import expect, sync_playwright

import invprob as ip
from invprob.app import previews, work
from invprob.app.orders import Command, Order
from invprob.cli import execute

# Long enough for a busy machine to compile the CPU kernels. Nothing waits this long if all is well.
PATIENCE = 300_000


class Server(NamedTuple):
    process: subprocess.Popen
    address: str
    temporary: Path

    def ask(self, method, path, form=None, **headers):
        headers["Content-Type"] = "application/x-www-form-urlencoded"
        with closing(http.client.HTTPConnection(urlsplit(self.address).netloc)) as connection:
            connection.request(method, path, urlencode(form or {}), headers)
            response = connection.getresponse()
            return response.status, response.read()


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    temporary = tmp_path_factory.mktemp("server")
    settings = {"TMPDIR": str(temporary), "OMP_NUM_THREADS": str(torch.get_num_threads())}
    with subprocess.Popen(
        [sys.executable, "-m", "invprob", "app", "--no-browser"],
        cwd=temporary,
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield Server(process, process.stdout.readline().split()[-1], temporary)
        finally:
            process.terminate()
    assert not list(temporary.glob("invprob-*/*")), "pictures were left behind"


@pytest.fixture(scope="package")
def browser():
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if not (program := next(filter(None, found), None)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])


@pytest.fixture
def page(browser, server):
    """It must ask nothing of any other address, nor be stopped from trying."""
    page, asked, errors = browser.new_page(), [], []
    page.set_default_timeout(PATIENCE)
    page.on("request", lambda request: asked.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda line: "Security Policy" in line.text and errors.append(line.text))
    page.goto(server.address)
    yield page
    page.context.close()
    assert not errors
    assert all(url.startswith(server.address) for url in asked), asked


@pytest.fixture
def preview(tmp_path, monkeypatch):
    """Does the worker's job here, with crops so small that a small picture counts as large."""
    monkeypatch.setattr(previews, "_PIXELS", 96 * 64)
    monkeypatch.setattr(previews, "_LEAST_PIXELS_A_PLANE", 1)

    def run(name, pixels, **order):
        ip.write(source := tmp_path / "upload" / "files" / name, pixels)
        (folder := Path(tempfile.mkdtemp(dir=tmp_path)) / "files").mkdir()
        monkeypatch.chdir(folder)
        return work.restore(execute, Command(Order(**order), name), source, lambda status: None)

    return run
