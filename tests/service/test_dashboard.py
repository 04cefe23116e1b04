import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select

import rowfit
from support.browser import chromium, emulate
from support.problems import problem, write_store
from support.server import Server, wait_for
from support.tables import FORMULA, assert_matches, houses

pytestmark = pytest.mark.slow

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
    shows(browser, "#verdict", "More rows are needed: about")
    shows(browser, "#trace", "stop at")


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


def downloaded(browser, button, path):
    where = {"behavior": "allow", "downloadPath": str(path.parent)}
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", where)
    find(browser, button).click()
    wait_for(path.exists)
    return path


def test_from_a_dropped_file_to_a_prediction_through_a_job_and_a_rollback(browser, site, tmp_path):
    frame, formula = houses(2400), "price ~ area*kind + town"
    for name, part in (("first", frame[:1000]), ("more", frame[1000:1600])):
        part.to_csv(tmp_path / f"{name}.csv", index=False)
    frame[1600:].to_parquet(site.sources / "rest.parquet")
    frame[:50].assign(id=range(50)).drop(columns="price").to_csv(tmp_path / "new.csv", index=False)
    drop(browser, tmp_path / "first.csv")
    find(browser, "#options summary").click()
    find(browser, "#formula").send_keys(formula)
    Select(find(browser, "#covariance")).select_by_value("hc1")
    find(browser, "#fit").click()
    shows(browser, "#verdict", "No more rows are needed")
    shows(browser, "#references", "Bath for town")
    shows(browser, "#residuals", "fitted")

    find(browser, "#add-file").send_keys(str(tmp_path / "more.csv"))
    find(browser, "#add button").click()
    shows(browser, "#facts", "1,600")
    find(browser, "#source").send_keys(str(site.sources / "rest.parquet"), Keys.ENTER)
    shows(browser, "#jobs", "succeeded")
    shows(browser, "#versions", "2,400 rows")
    browser.find_element("xpath", "//li[contains(., 'before a job')]/button").click()
    browser.switch_to.alert.accept()
    shows(browser, "#jobs", "rolled back")
    shows(browser, "#facts", "1,600")

    find(browser, "#predict-file").send_keys(str(tmp_path / "new.csv"))
    find(browser, "#keep").send_keys("id")
    found = pd.read_csv(downloaded(browser, "#predict button", tmp_path / "first-predictions.csv"))
    expected = smf.ols(formula, frame[:1600]).fit()
    assert list(found.id) == list(range(50))
    assert list(found.prediction) == pytest.approx(list(expected.fittedvalues[:50]))
    model = rowfit.load(downloaded(browser, "#export", tmp_path / "first.rowfit.zip"))
    assert (model.estimate().rows, model.spec["covariance"]) == (1600, "hc1")
    assert browser.get_log("browser") == []


def test_an_upload_that_is_cut_off_says_so_and_goes_on(browser, site, tmp_path):
    (frame := houses(20_000)).to_csv(tmp_path / "cut.csv", index=False)
    drop(browser, tmp_path / "cut.csv")
    browser.execute_script(
        "const whole = fetch; let posts = 0; window.fetch = (url, options) =>"
        " url.includes('/rows') && ++posts > 9 ? Promise.reject(new Error('offline'))"
        " : whole(url, options)"
    )
    find(browser, "#fit").click()
    shows(browser, "#error", "add the same file")
    browser.refresh()
    shows(browser, "#warnings", 'The upload of "cut.csv" is unfinished')
    assert 0 < site.estimate("/v1/models/cut")["rows"] < 20_000
    find(browser, "#add-file").send_keys(str(tmp_path / "cut.csv"))
    find(browser, "#add button").click()
    shows(browser, "#verdict", "No more rows are needed")
    assert_matches(site.estimate("/v1/models/cut"), smf.ols(FORMULA, frame).fit())


def test_many_models_are_searched_and_an_idle_page_asks_for_little(browser, site):
    for number in range(300):
        site.create(f"m{number:03}")
    shows(browser, "#unlisted", "The first 50")
    find(browser, "#search").send_keys("m29")
    shows(browser, "#models", "m299")
    find(browser, "#search").send_keys(Keys.BACKSPACE * 3)
    shows(browser, "#models", "m000")
    browser.execute_script("performance.clearResourceTimings()")
    sizes = "return performance.getEntriesByType('resource').map((one) => one.transferSize)"
    wait_for(lambda: len(browser.execute_script(sizes)) >= 9)
    assert sum(browser.execute_script(sizes)[:9]) < 40_000


def test_a_job_from_the_first_page_that_fails_has_no_bar(browser, site):
    text = houses(200_000).to_csv(index=False) + "4O,York,flat,1\n"
    (site.sources / "typo.csv").write_text(text)
    find(browser, "#new-source").send_keys(str(site.sources / "typo.csv"))
    press(browser, Keys.TAB, "price", Keys.TAB, "typo", Keys.ENTER)
    shows(browser, "#jobs", "failed")
    assert '"4O"' in find(browser, "#jobs").text
    assert not browser.find_elements("css selector", "#jobs progress")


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
