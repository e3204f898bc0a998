import pickle

import numpy as np
import pytest
from helpers import CLOSED_SIR, HERE, fixture_model, model

import endemia
from endemia.model.formula_parser import read_formula
from endemia.plots import canvas, time_series
from endemia.plots.stability import stretches
from endemia.report.typesetting import typeset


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


@pytest.mark.slow
def test_a_formula_is_copied_as_latex(opened):
    page = opened(endemia.load("sir"))
    page.locator("#r0 button").last.click()
    assert (
        page.evaluate("navigator.clipboard.readText()").replace(" ", "") == r"R_{\mathrm{0}}=\frac{\beta}{\gamma}=2.5"
    )


@pytest.mark.slow
def test_a_long_formula_fits_the_page(opened):
    page = opened(endemia.load("metapopulation"))
    assert page.evaluate(
        "[...document.querySelectorAll('.formula .scroll')].every(box => box.scrollWidth <= box.clientWidth + 1)"
    )


@pytest.mark.slow
def test_the_users_text_stays_text(opened):
    title = "</title><script>window.ran = 1</script> & $x^$"
    page = opened(model(f"model {title}; {CLOSED_SIR}  # <img src=x onerror='window.ran = 1'>; state _é = 1"))
    assert (page.locator("h1").inner_text(), page.evaluate("window.ran")) == (title, None)
    assert "<img src=x" in page.locator("#model").inner_text()


@pytest.mark.slow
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


@pytest.mark.slow
def test_values_and_long_tables_of_groups_can_be_read(opened):
    page = opened(
        model("""group g = 1 to 16; group h = a, b; param M[h, h] = [[1, 2], [3, 4]]; param top = eigenvalue(M)
        state S[g] = 99, I[g] = 1; S -> I : per capita sum(I) / 1000; I -> S : per capita top / 10""")
    )
    values = "".join(page.locator("#model").text_content().split())
    assert "eigenvalue(M)" in values
    assert "[1,2],[3,4]" in values
    assert "16 totals keep" in page.locator("#equilibria").inner_text()
    assert page.locator(".more").first.inner_text().startswith("The table has 16 rows")
    page.emulate_media(media="print")
    assert page.locator(".tall").first.evaluate("box => box.scrollHeight <= box.clientHeight + 1")


@pytest.mark.parametrize("levels", [[0, 3e-20], [500, 500.0001], [-0.3, 0.3]])
def test_ticks_tell_the_values_apart(levels):
    ax = time_series.time_course(canvas.figure().add_subplot(), np.arange(2), {"I": np.array(levels)}, None)
    shown = [float(label.get_text()) for label in ax.get_yticklabels()]
    assert shown == pytest.approx(ax.get_yticks(), rel=0, abs=1e-6 * np.ptp(levels))


def test_stability_does_not_spread_along_an_undecided_branch():
    assert stretches([None] * 6 + [False] * 2) == [(None, slice(0, 6)), (False, slice(5, 8))]
    assert {stability for stability, _ in stretches([True, True, None, None, False])} == {True, False}


def test_a_run_at_rest_in_continuous_age_is_drawn_level(tmp_path):
    subject = model("age 0 to 5; start from equilibrium; state X = 0; at age 0: -> X : 10; X -> : per capita 2")
    analysis = endemia.analyse(subject, until=3)
    analysis.report(tmp_path / "a.html")
    assert "with an error near" in (tmp_path / "a.html").read_text("utf-8")
    time_series.hide_noise(drawing := analysis.run.figure(), analysis.run.error)
    assert np.ptp(analysis.run["X"]) < 0.1 * np.ptp(drawing.axes[0].get_ylim())


@pytest.mark.slow
def test_the_report_in_continuous_age_has_the_parts_of_any_other(opened):
    page = opened(endemia.load("age-sir-type1"))
    headings = "Findings, The model, How R0 was derived, Equilibria, Bifurcations, Time course, Assumptions and checks"
    assert page.locator("h2").all_inner_texts() == [*headings.split(", "), "Model text"]
    described = "".join(page.locator("#model").text_content().split())
    assert "∂X∂t+∂X∂a=−forceX" in described
    assert "BoundaryconditionsX(0,t)=B" in described
    assert "Infected states: Y (declared)" in page.locator("#r0").inner_text()
    assert "All who reach age L die" in page.locator("#assumptions").inner_text()
    assert "transcritical" in page.locator("#bifurcations").inner_text()
    assert [page.locator(f"#{part} img").count() for part in ("model", "bifurcations", "course")] == [1, 1, 2]


@pytest.mark.slow
def test_every_kind_of_model_has_the_same_record():
    names = ("sir", "age-sir-type1", HERE / "released" / "models" / "shedding.epi", "reaction-diffusion")
    analyses = [endemia.analyse(endemia.load(name), until=20) for name in names]
    ordinary, *others = (analysis.to_dict() for analysis in analyses)
    for record in others:
        assert (record.keys(), record["r0"].keys()) == (ordinary.keys(), ordinary["r0"].keys())
        assert all(point.keys() >= ordinary["equilibria"][0].keys() for point in record["equilibria"])
    assert [bool(analysis.wave) for analysis in analyses] == [False, False, False, True]
    assert "attempted_run" not in vars(analyses[1]) and analyses[1].earlier_run is None  # nobody has asked for it
    assert pickle.loads(pickle.dumps(analyses[1])).run.times[-1] == 20


@pytest.mark.slow
def test_herd_immunity_that_was_not_sought_is_not_called_out_of_reach():
    analysis = endemia.analyse(
        model("""age 0 to 50; state S = 1, V = 1, I = 0.01; let force = 0.1 * integral(I); at age 0: -> S : 1
        at age 0: -> V : 1; S -> I : force * S; V -> I : force * V / 2; I -> : I""")
    )
    assert analysis.r0.value > 1 and analysis.r0.herd_immunity is None
    assert "immun" not in analysis.summary() + " ".join(analysis.findings)


@pytest.mark.slow
def test_in_a_shrinking_population_only_shares_are_said_to_settle():
    analysis = endemia.analyse(
        model("""age 0 to 50; state S = 1, I = 0.01; let N = S + I; at age 0: -> S : 0.01 * integral(N)
        S -> I : per capita 3 * integral(I) / integral(N); I -> S : I""")
    )
    assert analysis.equilibria.last.growth_rate < 0
    said = " ".join(analysis.findings)
    assert "steady share of the population" in said and "The population shrinks at the rate 0.0" in said
    assert "grows" not in said
