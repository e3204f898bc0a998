import base64
import re
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from helpers import model, program
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser

import endemia
from endemia.report.typesetting import symbol

TITLE = r"<script>a</script> & 5% of $x^2$ \input{secret} ~_"
LABEL = r"<b>&%$\input{x}^"
AWKWARD = f"""model {TITLE}
group g = "{LABEL}", 65+
param beta = 0.5  # <img src=x> }} \\end{{document}} ≥ é
param gamma[g] = [0.1, 0.2]
state S[g] = 99, I[g] = 1
S -> I : beta * S * sum(I) / 200
I -> S : per capita gamma
"""
BANDS = """group age = 30 bands from 0 to 60; param C[i in age, j in age] = 1 / (1 + abs(i - j)); param gamma = 0.2
state S[age] = 99, I[age] = 1; let force[i in age] = sum(j in age: C[i, j] * I[j]) / 100
S -> I : per capita force; I -> S : per capita gamma"""


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def test_a_model_shows_its_diagram_equations_and_values():
    page = Parsed(endemia.load("measles")._repr_html_())
    assert page.tags.count("img") == 1
    assert "dIdt=σE−γI−μI" in page.text
    assert "18days=45.6562rate of becoming infectious" in page.text


def test_a_users_text_stays_text_in_a_notebook():
    subject = endemia.parse(AWKWARD)
    html = subject._repr_html_()
    page, table = Parsed(html), Parsed(endemia.simulate(subject, [1, 2])._repr_html_())
    assert all(text in page.text for text in (TITLE, LABEL, "<img src=x>"))
    assert page.tags.count("img") == 1
    assert f"I[{LABEL}]" in table.text
    assert not {"script", "b"} & {*page.tags, *table.tags}
    svg = ElementTree.fromstring(base64.b64decode(re.search(r"base64,([^\"]+)", html)[1]))
    assert not {"script", "b"} & {part.tag.split("}")[1] for part in svg.iter()}


def test_a_figure_shows_itself_without_pyplot():
    assert endemia.simulate(model("state I = 1; I -> : I"), [0, 1]).figure()._repr_png_().startswith(b"\x89PNG")


def test_a_small_number_in_a_table_is_not_rounded_to_zero():
    run = endemia.simulate(model("state I = 1; I -> : I"), [0, 10])
    assert "4.539993e-05" in run._repr_html_()


def test_a_large_model_is_cut_short_and_says_so():
    subject = model(BANDS)
    text = Parsed(subject._repr_html_()).text
    assert "24 of 901 parameters" in text
    assert "γ0.2" in text
    assert "sum(j in age: C[i,j] * I[j])" in text.replace(", j]", ",j]")
    latex = endemia.to_latex(subject, rows=10)
    assert "10 of 901 parameters" in latex
    assert r"\sum_{j\in\mathrm{age}}C_{\mathrm{i},\mathrm{j}}\,I_{\mathrm{j}}" in latex.replace(" ", "")


def test_a_model_over_age_or_space_shows_its_equations_and_has_no_function_for_scipy():
    subject = endemia.load("reaction-diffusion")
    page = Parsed(subject._repr_html_())
    assert page.tags.count("img") == 1
    assert "∂I∂t=D∂2I∂x2+βSI−γI" in page.text
    with pytest.raises(endemia.InputError, match="E020"):
        endemia.for_scipy(subject)


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("I[children]", r"I_{\mathrm{children}}"),
        ("C[a,b]", r"C_{\mathrm{a},\mathrm{b}}"),
        ("beta_h[65+]", r"\beta_{h,\mathrm{65{+}}}"),
    ],
)
def test_groups_are_subscripts(name, latex):
    assert symbol(name).latex.replace(" ", "") == latex
    assert ElementTree.fromstring(symbol(name).mathml).tag == "msub"


@given(st.text(st.characters(min_codepoint=32, max_codepoint=255), min_size=1, max_size=8))
def test_any_label_can_be_drawn(label):
    typeset = symbol(f"I[{label}]")
    assert MathTextParser("path").parse(f"${typeset.latex}$").width > 0
    assert {part.tag for part in ElementTree.fromstring(typeset.mathml).iter()} <= {"msub", "mrow", "mi", "mo"}


def test_latex_of_a_model_and_of_results():
    sir = endemia.load("sir")
    assert r"\frac{dR}{dt}&=\gamma\,I" in endemia.to_latex(sir).replace(" ", "")
    assert r"&=\frac{\beta}{\gamma}=2.5" in endemia.to_latex(endemia.r0(sir)).replace(" ", "")
    table = endemia.to_latex(
        endemia.simulate(model("start 1950; state I = 1; I -> : I"), [1950.25, 1951, 1952]), rows=2
    )
    assert r"$1950.25$ & $0.778801$ \\" in table
    assert "Only the first 2 of 3 rows" in table
    with pytest.raises(endemia.InputError, match="E022"):
        endemia.to_latex("sir")


def test_a_users_text_stays_text_in_latex():
    subject = endemia.parse(AWKWARD)
    text = endemia.to_latex(subject) + endemia.to_latex(endemia.simulate(subject, [1]))
    assert r"\input" not in text
    assert r"\end{document}" not in text
    unescaped = re.sub(r"\\.", "", text)
    assert "%" not in unescaped
    assert unescaped.count("{") == unescaped.count("}")


def test_the_command_writes_a_document_that_compiles(command, tmp_path):
    pdflatex = program("pdflatex")
    (tmp_path / "a.epi").write_text(AWKWARD, "utf-8")
    assert command("latex", "a.epi", "--results", "--document", "--out", "a.tex").status == 0
    done = subprocess.run([pdflatex, "-halt-on-error", "a.tex"], capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout
