import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import laplace, norm

from moepcli.report.fit_charts import bin_shares
from moepcli.report.page import write_report
from tests.report.previews import (
    cube_preview,
    face_preview,
    noisy_pair,
    summary,
    synth_preview,
    video_preview,
)

MARKUP = '</title></pre>"><script>console.error("ran")</script>{{ 7 * 7 }}$x^'
BANDS = {
    key: [None, *np.linspace(0.1, 0.5, 11)]
    for key in ("noise_level", "stripe_strength", "snr_db", "outlier_share", "stuck_share")
}
AUDITED = {
    "bands": BANDS | {"mean_change": BANDS["snr_db"], "coherent_share": [None] + [0.0] * 11},
    "bad_bands": [0],
    "audit": {"passed": False, "failed_bands": [7], "verdict": "Check band 7."},
    "noise_kinds": [
        {"kind": "impulses", "size": 0.125, "unit": "share of the values", "bands": 4},
        {"kind": "waves", "size": 2, "unit": "noise deviations", "bands": 9, "angle": 12.5},
        {"kind": "a later kind", "size": 0.5, "unit": "its unit", "bands": 1},
    ],
}


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """A page for each command, with markup wherever text from an input goes."""
    folder = tmp_path_factory.mktemp("reports")
    previews = {
        "cube": cube_preview(*noisy_pair((30, 40, 12), noisy_band=3)),
        "faces": face_preview(name=MARKUP),
        "video": video_preview(name=MARKUP),
        "synth": synth_preview(MARKUP),
    }
    source = summary()["input"] | {"path": "<img src=x onerror=alert(1)>\udcff.hdr"}
    for name, preview in previews.items():
        facts = summary(
            warnings=[MARKUP],
            input=None if name == "synth" else source,
            **(AUDITED if name == "cube" else {}),
        )
        write_report(folder / f"{name}.html", facts, preview, MARKUP)
    return {name: folder / f"{name}.html" for name in previews}


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if program is None:
        pytest.skip("no Chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser, pages):
    """Opens a page at phone width. Any complaint or request fails the test."""
    tab, trouble = browser.new_page(viewport={"width": 375, "height": 700}), []
    tab.on("console", lambda message: trouble.append(message.text))
    tab.on("pageerror", lambda error: trouble.append(error))
    tab.on("request", lambda request: request.is_navigation_request() or trouble.append(request))
    yield lambda name: tab.goto(pages[name].as_uri()) and tab
    tab.close()
    assert not trouble


def test_text_from_inputs_stays_text(pages):
    for path in pages.values():
        page = path.read_text(encoding="utf-8")
        assert page.count("<script>") == 1
        assert "<img src=x" not in page
        assert "{{ 7 * 7 }}" in page


@pytest.mark.parametrize("name", ["cube", "faces", "video", "synth"])
def test_a_page_shows_every_picture_and_fits_a_phone(visit, name):
    tab = visit(name)
    assert tab.inner_text(".warnings") == MARKUP
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert tab.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_cube_opens_on_the_verdict_and_the_band_that_gained_most(visit):
    tab = visit("cube")
    assert tab.inner_text(".verdict.failed") == "Check band 7."
    assert tab.inner_text(".card:visible h3") == "Band 3"
    assert tab.locator(".kinds td:nth-child(2)").all_inner_texts() == [
        "12.5 % of the values",
        "2 times the random noise, 12.5\N{DEGREE SIGN} from the columns",
        "0.5 (its unit)",
    ]
    titles = set(tab.locator(".chart h3").all_inner_texts())
    assert {"Change of mean", "Refilled values", "Scene given back"} <= titles


def test_keys_buttons_and_tabs_step_through_the_bands(visit):
    tab = visit("cube")
    for act, heading in (
        (lambda: tab.press(".scrubber input", "ArrowRight"), "Band 4"),
        (lambda: tab.click("button:text('To check')"), "Band 7 failed the audit"),
        (lambda: tab.press(".scrubber input", "Home"), "False colour"),
        (lambda: tab.press("[aria-label='Previous band']", "Enter"), "False colour"),
        (lambda: tab.click("[aria-label='Next band']"), "Band 0 marked bad, and left as it is"),
    ):
        act()
        assert tab.locator(".card:visible h3").all_inner_texts() == [heading]


def test_the_page_says_what_the_audit_did(tmp_path):
    acted = {"fallback_bands": [7], "given_back": 3, "outliers_gather": True}
    facts = summary(audit=AUDITED["audit"] | acted, bands={"missing_share": BANDS["snr_db"]})
    write_report(tmp_path / "report.html", facts, cube_preview(*noisy_pair((30, 40, 12))), "")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("any stripes: 7.", "given back: 3.", "rarest pixels", "Missing values"):
        assert words in page


@pytest.mark.parametrize(
    ("shape", "heading", "closeups"),
    [((30, 40, 12), "row 9, column 0<", True), ((30, 1, 3000), "row 9<", False)],
)
def test_a_removed_spike_is_shown_with_its_place(tmp_path, shape, heading, closeups):
    original, restored, labels = noisy_pair(shape)
    original[9, 0, 5], restored[9, 0, 5] = 7, 0.5
    preview = cube_preview(original, restored, labels, wavelengths=400 + np.arange(shape[2]))
    write_report(tmp_path / "report.html", summary(), preview, "")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"One value: {heading}" in page
    assert "Band 5, 405: 7 became 0.5." in page
    assert ('class="closeup"' in page) == ("Drag to compare" in page) == closeups


def test_a_summary_of_the_first_release_gets_a_page_that_claims_no_audit(tmp_path):
    preview = cube_preview(*noisy_pair((30, 40, 12)))
    write_report(tmp_path / "report.html", summary(bands=BANDS), preview, "")
    page = (tmp_path / "report.html").read_text(encoding="utf-8").split("<main>")[1]
    assert "Refilled values" in page
    assert not any(word in page for word in ("verdict", "Change of mean", "was found"))


def test_the_slider_moves(visit):
    tab = visit("cube")
    comparison = tab.locator(".compare:visible")
    before = comparison.screenshot()
    comparison.click(position={"x": 20, "y": 100})
    assert int(comparison.locator("input").input_value()) < 10
    assert comparison.screenshot() != before


def test_the_scrubber_changes_frame(visit):
    tab = visit("video")
    tab.press(".scrubber input", "Home")
    assert "000000" in tab.inner_text(".card:visible h3")


@pytest.mark.parametrize(
    "make",
    [
        lambda: cube_preview(*noisy_pair((400, 400, 14)), strip=100),
        lambda: video_preview(15, (480, 480, 3)),
    ],
    ids=["cube", "video"],
)
def test_pictures_of_pure_noise_still_fit_in_5_mb(make, tmp_path):
    facts = summary(warnings=["x" * 10_000] * 1000, objective=list(np.sin(np.arange(1e5))))
    write_report(tmp_path / "report.html", facts, make(), "")
    assert (tmp_path / "report.html").stat().st_size < 5e6


@pytest.mark.parametrize("shape", [(1, 1, 3), (5, 1, 1)])
@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_cube_with_nothing_to_show_and_no_mixture_gets_a_page(shape, value, tmp_path):
    cube = np.full(shape, value, np.float32)
    facts = summary(mixtures=[], bic_path=[], objective=[], K_final=None) | {"lambda": None}
    preview = cube_preview(cube, cube, np.zeros(shape, np.uint8))
    write_report(tmp_path / "report.html", facts, preview, "moepcli again")
    assert "moepcli again" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_fitted_density_is_the_mixtures():
    edges = np.linspace(-4, 4, 12)
    mixture = {"p": [2, 1], "pi": [0.7, 0.3], "eta": [0.5, 2]}
    expected = np.diff(0.7 * norm.cdf(edges) + 0.3 * laplace.cdf(edges, scale=0.5))
    assert_allclose(bin_shares(mixture, edges), expected)
