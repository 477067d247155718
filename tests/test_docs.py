"""The README's and the docs' examples run as they are printed."""

import json
import re
import subprocess
from itertools import pairwise

import pytest

from app.settings import Settings
from tests.server import ROOT, serving

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ADDRESS = re.compile(r"(http://)?(localhost|127\.0\.0\.1):8000")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def requests(page):
    """Return each shell block that calls the service, and the answer printed after it, if any."""
    found = [*blocks(page), ("", "")]
    return [
        (script, answer if after == "json" else None)
        for (language, script), (after, answer) in pairwise(found)
        if language == "sh" and re.search(r"^(\w+=\$\()?curl .*:8000", script, re.MULTILINE)
    ]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("docs"), "--demo", worker=True) as running:
        yield running


def shown_in(printed, actual):
    """Tell whether a printed answer is the real one, with scores rounded and some fields left out."""
    if isinstance(printed, dict):
        return all(key == "search_ms" or shown_in(value, actual[key]) for key, value in printed.items())
    if isinstance(printed, list):
        return len(printed) == len(actual) and all(map(shown_in, printed, actual))
    return printed == (pytest.approx(actual, rel=2e-3) if isinstance(printed, float) else actual)


@pytest.mark.parametrize("page", [page for page in PAGES if requests(page)], ids=lambda page: page.name)
def test_example_requests_succeed_and_give_the_printed_answers(server, page, tmp_path):
    for script, printed in requests(page):
        strict = 'set -e; curl() { command curl -sS --noproxy "*" --fail-with-body "$@"; }\n'
        command = ["bash", "-c", strict + ADDRESS.sub(server.url, script)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, script + done.stdout + done.stderr
        assert '"results":[]' not in done.stdout, script
        assert printed is None or shown_in(json.loads(printed), json.loads(done.stdout)), done.stdout


@pytest.mark.parametrize("page", ["README.md", "docs/library.md", "docs/client.md"])
def test_python_examples_run(server, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = [code for language, code in blocks(ROOT / page) if language == "python"]
    assert examples
    for code in examples:
        exec(ADDRESS.sub(server.url, code), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_every_setting_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in Settings.model_fields if f"{name.upper()}`" not in text] == []
