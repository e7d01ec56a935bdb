"""Opens the drill's HTML report in Chromium, for a group whose names are markup."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

IDENTITY = '<img src=x onerror="alert(1)">'
GROUP = "<script>alert(2)<!-- & 'team'"
CHANNEL = "<h1 id=planted>" + "x" * 100


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """A folder with `good.html` and `stale.html`, written by the binary in `AMPOULE`."""
    folder = tmp_path_factory.mktemp("drill")
    binary = str(Path(os.environ["AMPOULE"]).resolve())
    options = {"cwd": folder, "env": {**os.environ, "AMPOULE_PASSPHRASE": "x"}, "text": True}

    def run(home, *args, code=0):
        done = subprocess.run([binary, "--home", home, *args], capture_output=True, **options)
        assert done.returncode == code, done.stderr
        return done.stdout.strip()

    serve = [binary, "--home", "relay", "relay", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(serve, stdout=subprocess.PIPE, **options) as relay:
        try:
            assert relay.stdout.readline().startswith("listening on")
            run("me", "join", run("relay", "invite", IDENTITY), "--kit", "kit")
            (folder / "lines").write_text("confidential\n" * 300)
            for group in (GROUP, "ops"):
                run("me", "group", "create", group, "--skip-window", "32")
                run("me", "send", group, "--one-by-one", "--lines", "lines")
            run("me", "channel", "create", f"{GROUP}/{CHANNEL}")
            run("me", "export", "<b>bundle")
            run("me", "send", f"{GROUP}/{CHANNEL}", "confidential")
            run("me", "drill", "--kit", "kit", "--report", "good.html")
            stale = ["--from", "<b>bundle", "--report", "stale.html"]
            run("me", "drill", "--kit", "kit", *stale, code=1)
        finally:
            relay.terminate()
    return folder


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "Chromium is not installed"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.mark.parametrize("width", [360, 1100])
@pytest.mark.parametrize(
    ("name", "verdict"),
    [("good", "Nothing would be lost"), ("stale", "A recovery would lose something")],
)
def test_the_page_shows_names_as_text_and_needs_nothing_else(
    reports, browser, name, verdict, width
):
    page = browser.new_page(viewport={"width": width, "height": 800})
    requests, surprises = [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("dialog", "console", "pageerror"):
        page.on(event, lambda surprise: surprises.append(surprise))
    url = (reports / f"{name}.html").as_uri()
    page.goto(url)
    page.screenshot(path=reports / f"{name}-{width}.png", full_page=True)

    assert (requests, surprises) == ([url], [])
    assert page.locator("h1").all_inner_texts() == [verdict]
    assert page.locator("h2 bdi").all_inner_texts() == [GROUP, "ops"]
    assert page.locator("script, img, b, #planted").count() == 0
    text = page.locator("body").inner_text()
    assert IDENTITY in text
    assert "confidential" not in text
    assert (CHANNEL in text) == (name == "stale")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    for lane in page.locator("svg g").all():
        assert lane.locator("rect").first.bounding_box()["height"] > 0
    assert page.locator("svg g").count() == 10
