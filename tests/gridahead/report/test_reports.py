import json
import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

from gridahead.cli import run
from tests.helpers import DAY, grid, load, storage, twice, write_case

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    few = ["controller.keep=2", "controller.intraday_keep=1"]
    assert run(["demo", "days=1", "trainer.max_epochs=1", "model.batches_per_epoch=30", *few, f"out={out}"]) == 0
    assert run(["dispatch", "case=site", "day=2020-06-01", f"out={out}/site"]) == 0
    assert run(["dispatch", "case=site", "day=2020-06-01", "controller=stochastic", f"out={out}/stochastic"]) == 0
    tiny = ["model=timegan", "trainer.max_epochs=1", "model.batches_per_epoch=10", "split.test=2020-12-24"]
    assert run(["train", "case=site", *tiny, f"out={out}/timegan"]) == 0
    return out


def open_report(browser, path, width=1280):
    """Return the drawn page, having checked that it needs no network and logs no error."""
    page, problems = browser.new_page(viewport={"width": width, "height": 900}, offline=True), []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error))
    page.on(
        "request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or problems.append(request.url)
    )
    page.goto(path.as_uri())
    page.wait_for_function("[...document.querySelectorAll('.figure')].every(f => f.querySelector('.trace path'))")
    assert problems == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


@pytest.mark.parametrize("width", [1280, 375])
@pytest.mark.parametrize(
    ("report", "figures"),
    [
        ("report.html", 9),
        ("wind/report.html", 4),
        ("site/report.html", 2),
        ("stochastic/report.html", 4),
        ("timegan/report.html", 4),
    ],
)
def test_a_report_draws_offline(browser, demo, report, figures, width):
    page = open_report(browser, demo / report, width)
    if report == "report.html":  # a best run other than the main one gets a plot of what it did
        figures += json.loads((demo / report).with_name("summary.json").read_text())["best"] != "deterministic"
    assert page.locator(".figure").count() == figures


def test_names_stay_text_in_a_report(browser, tmp_path):
    name = "</script><img src=x onerror=alert(1)><b>"
    devices = {name: load(name), "grid": grid(), "<i>b": storage()}
    case = write_case(tmp_path, devices, twice(**{name: 2}), name=name, currency=name)
    for verb in ("dispatch", "backtest"):
        assert run([verb, f"case={case}", f"day={DAY}", f"out={tmp_path}", *["days=1"] * (verb == "backtest")]) == 0
        page = open_report(browser, tmp_path / "report.html")
        assert page.locator("img, i").count() == 0
        assert name in page.inner_text("h1")
        assert {name, "<i>b"} <= set(page.locator(".legendtext").all_text_contents())


def test_the_demo_answers_first_and_in_money(browser, demo):
    summary = json.loads((demo / "summary.json").read_text())
    costs = {row["run"]: row["cost"] for row in summary["rows"]}
    assert list(costs) == ["perfect", "naive", "deterministic", "stochastic", "plan", "rule", "optimum", "idle"]
    saving = abs(costs["idle"] - costs[summary["best"]])
    headline = open_report(browser, demo / "report.html").inner_text("h1")
    assert re.search(rf"({saving:,.0f}|{saving:,.2f}) yuan (against|more than) no battery", headline)
