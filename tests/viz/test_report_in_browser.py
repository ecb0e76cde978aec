import json
import math
import os
import shutil

import pytest

from torch_polo.viz import write_report

webdriver = pytest.importorskip("selenium.webdriver", reason="needs selenium")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
DRIVER = shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs Chromium and its driver")

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1280,900"
)


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    for flag in FLAGS.split():
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    # Given the driver's path, Selenium downloads nothing.
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as browser:
        yield browser


@pytest.fixture
def show(browser, tmp_path):
    def show(model, predictions, **options):
        write_report(model, predictions, tmp_path / "report.html", **options)
        browser.get_log("browser"), browser.get_log("performance")
        browser.get((tmp_path / "report.html").as_uri())
        return browser

    return show


@pytest.fixture
def page(show, fake_model):
    model = fake_model(["Aspirin", "Zinc"], ["flu", "Ménière's disease", "acne"])
    return show(model, model.predict([0, 1], [[0, 1], [2, 0]], [[9.0, -2.0], [10.0, -10.0]]))


def find(page, selector):
    return page.find_element("css selector", selector)


def find_all(page, selector):
    return page.find_elements("css selector", selector)


def column(page, place):
    return page.execute_script(
        "return [...document.querySelectorAll('.summary')].filter(row => row.checkVisibility())"
        ".map(row => row.cells[arguments[0]].firstChild?.textContent.trim() ?? '')",
        place,
    )


def test_the_page_warns_marks_known_edges_and_requests_only_itself(page):
    assert "hypotheses, not medical advice" in find(page, "header").text
    assert column(page, 6) == ["known", "", "", ""]
    find(page, ".summary").click()
    events = [json.loads(entry["message"])["message"] for entry in page.get_log("performance")]
    sent = [event["params"] for event in events if event["method"] == "Network.requestWillBeSent"]
    ours = [event["request"]["url"] for event in sent if event["documentURL"] == page.current_url]
    assert [url for url in ours if not url.startswith("data:")] == [page.current_url]
    assert page.get_log("browser") == []


def test_search_needs_every_word_and_ignores_case_and_accents(page):
    find(page, "#search").send_keys("MENIERE asp")
    assert column(page, 4) == ["Ménière's disease"]
    assert find(page, "#count").text == "Showing 1 of 4"


def test_search_looks_into_paths_on_request(page):
    find(page, "#search").send_keys("gene12")
    assert find(page, "#empty").is_displayed()
    find(page, "#in-paths").click()
    assert column(page, 4) == ["acne"]


def test_known_edges_can_be_hidden(page):
    find(page, "#hide-known").click()
    assert column(page, 5) == ["-2.000", "10.000", "-10.000"]


def test_scores_sort_as_numbers_and_names_as_words(page):
    _, _, _, tail, score, *_ = find_all(page, "#predictions > thead button")
    score.click()
    assert column(page, 5) == ["10.000", "9.000", "-2.000", "-10.000"]
    score.send_keys(webdriver.Keys.ENTER)
    assert column(page, 5) == ["-10.000", "-2.000", "9.000", "10.000"]
    tail.click()
    assert column(page, 4) == ["acne", "flu", "flu", "Ménière's disease"]
    assert [th.text for th in find_all(page, "[aria-sort=ascending]")] == ["disease"]


def test_a_row_opens_and_closes_from_the_keyboard(page):
    find_all(page, "#predictions > thead button")[-1].send_keys(webdriver.Keys.TAB)
    button = page.switch_to.active_element
    button.send_keys(webdriver.Keys.ENTER)
    assert button.get_attribute("aria-expanded") == "true"
    assert find(page, ".drawing svg").is_displayed()
    assert "Aspirin -binds-> GENE00 <-associates- flu" in find(page, ".evidence").text
    button.send_keys(webdriver.Keys.SPACE)
    assert find_all(page, ".details") == []


def test_an_open_row_takes_its_evidence_along_when_sorted(page):
    find_all(page, ".summary")[2].click()
    find_all(page, "#predictions > thead button")[4].click()
    assert "GENE12" in find(page, ".prediction").text


def test_focusing_a_metapath_fades_the_other_paths(page):
    find(page, ".summary button").send_keys(webdriver.Keys.ENTER, webdriver.Keys.TAB)
    page.switch_to.active_element.send_keys(webdriver.Keys.TAB)
    lit = [
        title.get_attribute("textContent") for title in find_all(page, ".edge:not(.faded) title")
    ]
    assert lit == ["Aspirin -palliates-> flu"]


def test_names_stay_text_in_the_report(show, fake_model, hostile_names):
    first, *others = hostile_names
    model = fake_model([first], others)
    predictions = model.predict([0], [list(range(len(others)))], [[1.0] * len(others)])
    page = show(model, predictions, title=f"</title>{first}$rows")
    for row in find_all(page, ".summary"):
        row.click()
    assert page.title == find(page, "h1").text == f"</title>{first}$rows"
    assert set(column(page, 2)) == {first}
    assert column(page, 4) == [*others[:-1], r"bell\x07\x1b[2J\x00"]
    assert (len(find_all(page, "script")), len(find_all(page, "svg"))) == (1, len(others))
    assert page.get_log("browser") == []


def test_a_report_with_no_answers_says_so(show, fake_model):
    model = fake_model(["Aspirin"], ["flu"])
    page = show(model, model.predict([0], [[-1]], [[-math.inf]]))
    assert find(page, "#empty").text == "No prediction to show."


def test_all_rows_open_at_once_and_fit_a_phone(page):
    size = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": True}
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    try:
        find(page, "#open-all").click()
        assert len(find_all(page, ".details")) == 4
        for element in find(page, "html"), find(page, ".sheet"):
            assert element.get_property("scrollWidth") <= element.get_property("clientWidth") <= 360
    finally:
        page.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    find(page, "#open-all").click()
    assert find_all(page, ".details") == []


def test_printing_opens_rows_only_if_none_is_open_and_closes_them_again(page):
    def open_after(event):
        page.execute_script("dispatchEvent(new Event(arguments[0]))", event)
        return len(find_all(page, ".details"))

    assert (open_after("beforeprint"), open_after("afterprint")) == (4, 0)
    find(page, ".summary").click()
    assert (open_after("beforeprint"), open_after("afterprint")) == (1, 1)
