import os
import shutil

import pytest
from helpers import CLOSED_SIR, fixture_model, model

import endemia
from endemia.model.reading import read_formula
from endemia.report.typesetting import typeset


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("ENDEMIA_BROWSER") or next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None:
        assert not os.environ.get("ENDEMIA_REQUIRE_BROWSER"), "Chromium is required, and was not found"
        pytest.skip("Chromium is not on the PATH; install it, or set ENDEMIA_BROWSER to its file")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-background-networking"])


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a model's report offline, and afterwards checks that it asked for nothing and raised nothing."""
    context = browser.new_context(
        offline=True, permissions=["clipboard-read", "clipboard-write"], viewport={"width": 900, "height": 900}
    )
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request.url))

    def open_report(subject):
        endemia.analyse(subject).report(tmp_path / "report.html")
        page.goto((tmp_path / "report.html").as_uri())
        return page

    yield open_report
    context.close()
    assert not faults


def test_the_report_has_every_part_in_order(opened):
    page = opened(endemia.load("boarding-school"))
    assert page.locator("h2").all_inner_texts() == [
        "Findings",
        "The model",
        "How R0 was derived",
        "Equilibria",
        "Bifurcations",
        "Time course",
        "Fit to the data",
        "Assumptions and checks",
        "Model text",
    ]
    assert "R0 is 3.777" in page.locator("#findings").inner_text()
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 100)") == [True] * 8
    assert page.locator("#r0 mfrac").first.bounding_box()["height"] > 25
    assert page.pdf().startswith(b"%PDF")


def test_a_formula_is_copied_as_latex(opened):
    page = opened(endemia.load("sir"))
    page.locator("#r0 button").last.click()
    assert (
        page.evaluate("navigator.clipboard.readText()").replace(" ", "") == r"R_{\mathrm{0}}=\frac{\beta}{\gamma}=2.5"
    )


def test_a_long_formula_fits_the_page(opened):
    page = opened(endemia.load("metapopulation"))
    assert page.evaluate(
        "[...document.querySelectorAll('.formula .scroll')].every(box => box.scrollWidth <= box.clientWidth + 1)"
    )


def test_the_users_text_stays_text(opened):
    title = "</title><script>window.ran = 1</script> & $x^$"
    page = opened(model(f"model {title}; {CLOSED_SIR}  # <img src=x onerror='window.ran = 1'>; state _é = 1"))
    assert (page.locator("h1").inner_text(), page.evaluate("window.ran")) == (title, None)
    assert "<img src=x" in page.locator("#model").inner_text()


@pytest.mark.parametrize(
    "subject",
    [
        *map(endemia.load, ["demography", "si", "carrier", "macroparasite", "lotka-volterra", "ross-macdonald"]),
        fixture_model("media"),
        model(CLOSED_SIR + "; S -> R : 50"),
    ],
    ids=lambda subject: subject.title[:12],
)
def test_unusual_models_get_a_report(subject, tmp_path):
    endemia.analyse(subject).report(tmp_path / "a.html")
    assert "Assumptions and checks" in (tmp_path / "a.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("formula", "latex"),
    [
        ("beta1 * S * I / N_h", r"\frac{\beta_{\mathrm{1}}\,S\,I}{N_{h}}"),
        ("a - (b - c) * 2", r"a-(b-c)\cdot2"),
        ("(a / b)^2 * -c", r"{\left(\frac{a}{b}\right)}^{2}\,(-c)"),
        ("-(a + b) + birth_rate", r"-(a+b)+\mathrm{birth\_rate}"),
    ],
)
def test_latex(formula, latex):
    assert typeset(read_formula(formula)).latex.replace(" ", "") == latex
