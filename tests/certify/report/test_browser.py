"""The page in headless Chromium."""

import math
import os
import shutil

import pytest

import certify
from tests.certify.report import cases

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]

# Whether the first path of a class covers a point, going by the chart's own tick labels.
COVERS = """(chart, [style, x, y]) => {
  const place = (group, key, value) => {
    const ticks = [...chart.querySelectorAll(`g[text-anchor=${group}] text:not(.name)`)];
    const [[a, from], [b, to]] = [ticks[0], ticks.at(-1)].map((tick) => [
      Number(tick.textContent.replace("−", "-")), Number(tick.getAttribute(key)),
    ]);
    return from + (to - from) * (value - a) / (b - a);
  };
  const point = new DOMPoint(place("middle", "x", x), place("end", "y", y));
  return chart.querySelector(`.${style}`)?.isPointInFill(point) ?? false;
}"""


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if program is None:
        stop = pytest.fail if "CI" in os.environ else pytest.skip
        stop("Chromium is not on PATH. Install it: sudo apt-get install chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=program, args=[*QUIET, "--disable-gpu"], timeout=0
        )


@pytest.fixture
def show(browser, tmp_path):
    """Opens a result's report. It must log nothing, ask for nothing and open no dialog."""
    events, contexts, path = [], [], tmp_path / "report.html"

    def open_report(result, **options):
        certify.write_report(result, path)
        contexts.append(browser.new_context(offline=True, **options))
        contexts[-1].set_default_timeout(0)  # None, so that a slow machine passes too.
        page = contexts[-1].new_page()
        for kind in ("console", "pageerror", "dialog", "request"):
            page.on(kind, lambda event: events.append(getattr(event, "url", event)))
        page.goto(path.as_uri())
        return page

    yield open_report
    for context in contexts:
        context.close()
    assert events == [path.as_uri()]


def chart(page, title):
    return page.locator("figure", has_text=title).locator(".charts > div > svg:visible").first


def titles(page):
    return [
        " ".join(title.split())
        for title in page.locator(".slices .chart-title:visible").all_inner_texts()
    ]


@pytest.mark.parametrize(
    ("make", "title"),
    [
        (cases.proved, "Proved"),
        (cases.statistical, "Statistical: not a proof"),
        (cases.refuted, "Refuted"),
        (cases.unknown, "Unknown"),
    ],
)
def test_the_verdict_is_on_the_first_screen_of_a_phone(show, make, title):
    page = show(make(), viewport={"width": 360, "height": 640})
    assert page.inner_text("h1") == title
    statement = page.locator(".statement").bounding_box()
    assert statement["y"] + statement["height"] < 640
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    red, green, _ = page.evaluate(
        "getComputedStyle(document.querySelector('h1')).color.match(/\\d+/g).map(Number)"
    )
    assert (green > 2 * red) == (title == "Proved")


def test_a_name_in_html_stays_text(show):
    page = show(cases.sliced(), viewport={"width": 360, "height": 640})
    assert page.inner_text(".problem") == cases.HOSTILE_AS_SHOWN
    assert page.title() == f"Proved: {cases.HOSTILE_AS_SHOWN}"
    assert (page.locator("script").count(), page.locator("img").count()) == (1, 0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_pictures_put_the_sets_where_they_are(show):
    page = show(cases.proved())
    sets, inputs = chart(page, "The safe set"), chart(page, "The admitted inputs")
    for angle in (0.3, 2.0, 4.5):
        for scale in (0.97, 1.03):
            x, y = (scale * math.sqrt(0.62) * part(angle) for part in (math.cos, math.sin))
            assert sets.evaluate(COVERS, ["safe", x, y]) == (scale < 1)
    assert sets.evaluate(COVERS, ["unsafe", 0.95, 0])
    assert not sets.evaluate(COVERS, ["unsafe", 0.85, 1.1])
    assert inputs.evaluate(COVERS, ["admitted", 0.7, -0.28])
    assert not inputs.evaluate(COVERS, ["admitted", 0.7, 0.28])


def test_the_residual_is_red_only_where_it_fails(show):
    # It is about −0.01·sin(3·east), against ε = 0.005.
    residual = chart(show(cases.refuted()), "invariant has the least margin")
    assert residual.evaluate(COVERS, ["broken", -0.5, 0.1])
    assert not residual.evaluate(COVERS, ["broken", 0.5, 0.1])


def test_the_slice_control_chooses_the_slice(show):
    # The set is where x0 + 2·x2 <= 0.5 and no state is beyond 1.
    state = "max(x0 + 2*x2 - 0.5, abs(x0) - 1, abs(x1) - 1, abs(x2) - 1, abs(x3) - 1)"
    barrier = {"state": state, "state_action": "u0", "actions": [[0]]}
    page = show(cases.directly(cases.cube(4, barrier=barrier), max_boxes=2000))
    slider, seen = page.get_by_role("slider"), set()
    for key in ("Home", "End"):
        slider.press(key)
        (title,) = titles(page)
        seen.add(edge := 0.5 - 2 * float(title.split()[3].rstrip(",")))
        for x0 in (-0.9, 0.9):
            assert chart(page, "Each slice").evaluate(COVERS, ["safe", x0, 0]) == (x0 < edge)
    assert min(seen) < 0.9 < max(seen)

    page.select_option("[name=axes]", "x2 and x3")
    assert chart(page, "Each slice").locator(".name").all_text_contents() == ["x2", "x3"]
    page.select_option("[name=moved]", "x1")
    before = titles(page)[0].split(", ")
    slider.press("ArrowRight")
    after = titles(page)[0].split(", ")
    assert (before[0] == after[0], before[1] == after[1]) == (True, False)

    page.emulate_media(media="print")
    assert len(titles(page)) == 6
    assert not slider.is_visible()


def test_without_scripts_every_pair_of_states_is_shown(show):
    assert len(titles(show(cases.sliced(), java_script_enabled=False))) == 3
