"""The console in headless Chromium."""

import shutil
import subprocess
from dataclasses import replace

import pytest
from playwright.sync_api import expect, sync_playwright

from app import demo
from service_core.data import AttributeData
from service_core.store import Store
from tests.nginx import PREFIX, proxying
from tests.server import serving

MARKUP = "<img src=x onerror=alert(1)>'$(x)"
KEY = "console-key"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder, shop, friends = tmp_path_factory.mktemp("console"), demo.shop(), demo.friends()
    note = {"note": AttributeData("text", range(len(shop.items)), [MARKUP] * len(shop.items))}
    marked = replace(shop, item_ids=[MARKUP, *shop.item_ids[1:]], attributes=shop.attributes | note)
    for name, data in (
        ("a-shop", shop),
        ("a-shop", marked),
        ("people", replace(friends, ids=[MARKUP, *friends.ids[1:]])),
    ):
        Store(folder).publish(name, data)
    with serving(folder, env={"TOPDOT_ADMIN_KEYS": KEY, "TOPDOT_ROOT_PATH": PREFIX}, worker=True) as running:
        yield running


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])


@pytest.fixture
def address(request, server):
    """Where the browser finds the service: straight at its port, unless a test asks for nginx."""
    if getattr(request, "param", "direct") == "direct":
        yield server.url
    else:
        with proxying(server, strip=request.param == "stripped") as url:
            yield url


@pytest.fixture
def page(browser, address):
    """A narrow window, signed in by keyboard. Afterwards, no markup may have come alive in it."""
    page, faults = browser.new_page(viewport={"width": 360, "height": 740}), []
    page.on("pageerror", faults.append)
    page.on("request", lambda request: address in request.url or faults.append(request.url))
    page.goto(address)
    expect(page.get_by_role("alert")).to_contain_text("Send a key")
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    page.keyboard.type(f"{KEY}\n")
    expect(page.get_by_label("user")).to_have_value("ada-hiking")
    yield page
    assert not faults
    assert page.locator("img[src=x]").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.close()


@pytest.mark.parametrize("address", ["direct", "passed on", "stripped"], indirect=True)
def test_exact_and_sampled_answers_stand_side_by_side_and_copy_as_curl(page):
    page.get_by_label("user").fill("")
    page.get_by_label("history").fill(MARKUP)
    page.get_by_label("compare with").select_option("diamond")
    page.get_by_label("history").press("Enter")
    expect(page.locator("#answers h3")).to_have_text(["exact", "diamond"])
    expect(page.locator("#answers td").first).to_contain_text(f"note: {MARKUP}because of {MARKUP}")
    page.get_by_role("button", name="Copy as curl").click()
    command = page.locator("#curl").inner_text()
    pasted = subprocess.run(["sh", "-c", command], env={"TOPDOT_KEY": KEY}, capture_output=True, text=True).stdout
    assert KEY not in command
    assert f'"results":[{{"id":"{page.locator("#answers .name").nth(10).inner_text()}"' in pasted


def test_items_are_found_by_part_of_an_attribute(page):
    page.get_by_label("route").select_option("similar")
    expect(page.get_by_label("item", exact=True)).to_have_value(MARKUP)
    page.get_by_label("item", exact=True).fill("MUSI")
    expect(page.locator("datalist option").first).to_have_attribute("value", "acorn-guitar")


def test_a_suggested_link_is_drawn_with_its_common_neighbours(page, server):
    page.get_by_role("button", name="people").press("Enter")
    expect(page.get_by_label("node")).to_have_value(MARKUP)
    page.get_by_label("node").press("Enter")
    body, headers = {"node": MARKUP, "explain": True}, {"Authorization": f"Bearer {KEY}"}
    best = server.http.post("/v1/models/people/links", json=body, headers=headers).json()["results"][0]
    expect(page.locator("#drawing text")).to_contain_text(
        [*best["explanation"]["common_neighbors"], "<img", best["id"]]
    )


def test_jobs_are_run_plotted_and_downloaded(page, server):
    page.get_by_role("button", name="people").click()
    page.get_by_label("route").select_option("links/top")
    page.get_by_role("button", name="Run as a job").click()
    with page.expect_download(timeout=60_000) as download:
        page.get_by_role("button", name="csv").click(timeout=60_000)
    assert len(download.value.path().read_text().splitlines()) == 11
    key = {"Authorization": f"Bearer {KEY}"}
    job = server.http.get("/v1/jobs", headers=key).json()["jobs"][0]["id"]
    head = server.http.head(f"/v1/jobs/{job}/result?format=csv", headers=key)  # As a download manager asks first.
    assert head.headers["content-disposition"] == f'attachment; filename="{job}.csv"'
    assert "traceback" not in server.log.read_text()
    page.get_by_role("button", name="Plot recall against time").click()
    expect(page.locator("#plot img")).to_have_js_property("naturalWidth", 880, timeout=90_000)


@pytest.mark.parametrize("address", ["stripped"], indirect=True)
def test_the_api_page_sends_its_requests_through_the_proxy(page, address):
    docs = page.context.browser.new_page()
    docs.goto(page.get_by_role("link", name="API").evaluate("link => link.href"))
    docs.get_by_text("/livez").click()
    docs.get_by_role("button", name="Try it out").click()
    with docs.expect_response(f"{address}/livez") as response:
        docs.get_by_role("button", name="Execute").click()
    assert response.value.json() == {"status": "ok"}
    docs.close()


def test_a_version_is_rolled_back(page):
    page.on("dialog", lambda dialog: dialog.accept())
    for version in ("1", "2"):
        page.get_by_label(f"Version {version}").click()
        expect(page.get_by_label(f"Version {version}")).to_have_attribute("aria-pressed", "true")


def test_boosts_blends_and_lookups_can_be_asked(page, server):
    page.get_by_label("where (JSON)").fill('{"$or": [{"brand": "dune"}, {"price": {"lt": 20}}]}')
    page.get_by_label("boost (JSON)").fill('[{"where": {"category": "music"}, "add": 5}]')
    page.get_by_role("button", name="Run", exact=True).click()
    expect(page.locator("#answers tbody tr").first).to_contain_text("category: music")
    expect(page.locator("#answers tbody tr").first).to_contain_text("boosted to")
    page.get_by_label("route").select_option("similar")
    page.get_by_label("items (JSON)").fill('["acorn-wok", {"id": "dune-tent", "weight": -0.2}]')
    page.get_by_role("button", name="Run", exact=True).click()
    expect(page.locator("#answers tbody tr").first).to_contain_text("category: cooking")
    page.get_by_label("route").select_option("lookup")
    page.get_by_label("items (JSON)").fill('["acorn-wok"]')
    page.get_by_role("button", name="Run", exact=True).click()
    expect(page.locator("#answers pre")).to_contain_text('"brand": "acorn"')


def test_an_attribute_is_edited_and_an_event_recorded(page, server):
    def fill(**values):
        for label, value in values.items():
            page.get_by_label(label, exact=True).fill(value)

    fill(change="dune-wok", name="price", value="12.5")
    page.get_by_role("button", name="Set the attribute").click()
    expect(page.get_by_role("status")).to_have_text("Saved as revision 1.")
    fill(who=MARKUP, saw="dune-wok")
    page.get_by_role("button", name="Record the event").click()
    expect(page.get_by_role("status")).to_have_text("Saved as revision 2.")
    body, headers = {"items": ["dune-wok"], "users": [MARKUP]}, {"Authorization": f"Bearer {KEY}"}
    found = server.http.post("/v1/models/a-shop/lookup", json=body, headers=headers).json()
    assert (found["items"][0]["attributes"]["price"], found["users"][0]["seen"]) == (12.5, ["dune-wok"])
    for revision, value in enumerate(("M", "42"), 3):
        fill(name="size", value=value)
        page.get_by_role("button", name="Set the attribute").click()
        expect(page.get_by_role("status")).to_have_text(f"Saved as revision {revision}.")
    fill(name="price", value="1e999")
    page.get_by_role("button", name="Set the attribute").click()
    expect(page.get_by_role("alert")).to_contain_text("expected a finite number")


def test_similar_users_are_listed(page, server):
    page.get_by_label("route").select_option("similar")
    page.get_by_label("user", exact=True).fill("ada-hiking")
    page.get_by_label("user", exact=True).press("Enter")
    headers = {"Authorization": f"Bearer {KEY}"}
    best = server.http.get("/v1/models/a-shop/similar?user=ada-hiking", headers=headers).json()["results"][0]["id"]
    expect(page.locator("#answers")).to_contain_text(best)
