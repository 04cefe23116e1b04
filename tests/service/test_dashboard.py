import subprocess

import numpy as np
import pytest
import statsmodels.formula.api as smf
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select

from support.browser import chromium, emulate
from support.problems import problem, write_store
from support.server import Server, wait_for
from support.tables import FORMULA, assert_matches, houses

SCRIPT = "<script>document.title='hacked'</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture
def site(browser, tmp_path):
    with Server(tmp_path) as server:
        browser.get("about:blank")
        browser.get_log("browser")
        emulate(browser, 1280, 900, "light")
        browser.get(server.url)
        shows(browser, "#start", "Fit a file")
        yield server


def find(browser, selector):
    return browser.find_element("css selector", selector)


def shows(browser, selector, text):
    wait_for(lambda: text in find(browser, selector).text, pause=0.1)


def press(browser, *keys):
    ActionChains(browser).send_keys(*keys).perform()


def drop(browser, path):
    find(browser, "#file").send_keys(str(path))
    wait_for(find(browser, "#fit").is_displayed)


def test_the_curl_lines_on_the_empty_page_work_and_the_page_follows_live(browser, site):
    subprocess.run(["bash", "-ec", find(browser, "#curl").text], check=True, capture_output=True)
    shows(browser, "#models", "3 rows")
    shows(browser, "#terms", "2.05")
    shows(browser, "#facts", "Rows still needed")
    assert browser.find_elements("css selector", "#trace .goal, #trace .projection")[1:]


def test_a_newcomer_fits_a_csv_by_keyboard_and_its_names_stay_text(browser, site, tmp_path):
    frame = houses(3000).assign(id=[f"h{i}" for i in range(3000)])
    named = frame.rename(columns={"kind": SCRIPT}).replace("Hull", 'Hull\n"upon"')
    named.to_csv(tmp_path / "my houses.csv", index=False, sep=";", decimal=",")
    drop(browser, tmp_path / "my houses.csv")
    assert find(browser, "#target").get_attribute("value") == "price"
    press(browser, Keys.TAB, Keys.TAB, Keys.ENTER)
    shows(browser, "#models", "my-houses\n3,000 rows, converged")
    shows(browser, "#terms", f"{SCRIPT}[house]")
    found = site.estimate("/v1/models/my-houses")
    found["names"] = [
        name.replace(SCRIPT, "kind").replace('\n"upon"', "") for name in found["names"]
    ]
    assert_matches(found, smf.ols(FORMULA, frame).fit())
    assert len(site.http.get("/v1/models/my-houses/metrics").json()["history"]) > 8
    assert browser.title == "my-houses · rowfit"
    assert browser.get_log("browser") == []

    background = find(browser, "body").value_of_css_property("background-color")
    emulate(browser, 360, 740, "dark")
    wait_for(lambda: browser.execute_script("return document.documentElement.scrollWidth") <= 360)
    assert find(browser, "body").value_of_css_property("background-color") != background


def test_a_bad_file_names_its_line_and_leaves_no_model(browser, site, tmp_path):
    text = houses(60_000).to_csv(index=False) + "4O,York,flat,1\n"
    (tmp_path / "typo.csv").write_text(text)
    drop(browser, tmp_path / "typo.csv")
    find(browser, "#fit").click()
    shows(browser, "#error", 'line 60,002: "4O"')
    assert site.http.get("/v1/models").json()["models"] == []


def test_a_job_shows_its_progress_and_can_be_cancelled(browser, site):
    model = site.create(
        "m", solver={"name": "sqn", "batch_size": 1, "lambda2": 1e-3}, stop={"trace": 1e-30}
    )
    job = site.start_job(model, write_store(site.sources / "s", *problem(1_000_000), 2000))
    shows(browser, "#jobs", "of 1,000,000 rows")
    browser.execute_script("document.querySelector('#jobs button').focus()")
    press(browser, Keys.ENTER)
    shows(browser, "#jobs", "Resume")
    assert site.job(job)["state"] == "cancelled"


@pytest.mark.slow
def test_the_page_asks_for_the_key_and_the_api_browser_works_offline(browser, tmp_path):
    with Server(tmp_path, api_key="open sesame") as server:
        server.create("private")
        browser.get(server.url)
        shows(browser, "#login", "needs a key")
        press(browser, "wrong", Keys.ENTER)
        shows(browser, "#login", "not accepted")
        press(browser, "open sesame", Keys.ENTER)
        shows(browser, "#models", "private")
        browser.get(f"{server.url}/docs")
        shows(browser, "body", "/v1/models/{name}/rows")


@pytest.mark.slow
def test_a_sorted_windows_file_with_an_id_and_its_own_gaps_is_classified(browser, site, tmp_path):
    frame = houses(6000).drop(columns="price").replace("Hull", "Hüll")
    chance = np.random.default_rng(0).logistic(size=len(frame))
    frame = frame.assign(id=range(len(frame)), sold=1 * (frame.area / 50 - 2 > chance))
    text = frame.sort_values("sold").to_csv(index=False) + "unknown,York,flat,6000,1"
    (tmp_path / "sold.csv").write_bytes(text.encode("cp1252"))
    drop(browser, tmp_path / "sold.csv")
    shows(browser, "#features", "is not UTF-8")
    Select(find(browser, "#encoding")).select_by_value("cp1252")
    shows(browser, "#features", "4 levels")
    find(browser, "#missing").send_keys("unknown", Keys.TAB)
    wait_for(lambda: not browser.find_elements("css selector", "#features :disabled"))
    wait_for(find(browser, "#fit").is_displayed)
    find(browser, "#fit").click()
    shows(browser, "#models", "6,000 rows")
    found = site.estimate("/v1/models/sold")
    exact = smf.logit("sold ~ area + town + kind", frame).fit(disp=0)
    assert (found["rows_dropped"], len(found["names"])) == (1, len(exact.params))
    assert abs(found["coefficients"][1] - exact.params["area"]) < 0.3 * exact.bse["area"]
