"""Models as editors save them and as PDFs give them up; and users' own words on their way out."""

import csv
import io
import os
import unicodedata

import pytest

import endemia

CLEAN = """model Rougeole à Besançon
param β = 2, μ = 0.1  # décès
state Sé = 0.9, I = 0.1
Sé -> I : β * Sé * I * (t <= 5)
I -> : per capita μ - 0.01
state R = 0
R' = μ * I / 2
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_any_encoding_and_line_end(encoding, end, tmp_path):
    text = CLEAN.replace("β", "b").replace("μ", "µ")
    (tmp_path / "m.epi").write_bytes(text.replace("\n", end).replace(" =", "\t=").encode(encoding))
    assert endemia.load(tmp_path / "m.epi") == endemia.parse(CLEAN.replace("β", "b"))


@pytest.mark.parametrize(
    ("plain", "pasted"),
    [
        *((" - ", f" {dash} ") for dash in "−–"),
        *(("*", sign) for sign in "×·⋅∗"),
        *(("->", arrow) for arrow in "→⟶"),
        *(("'", prime) for prime in "′’"),
        *((" : ", f"{space}:{space}") for space in "\u00a0\u2009\u202f\u200b"),
        ("<=", "≤"),
        ("/", "∕"),
        ("β *", "𝛽 *"),
        ("* I", "* 𝐼"),
        ("capita μ", "capita µ"),
        ("Sé ->", unicodedata.normalize("NFD", "Sé ->")),
    ],
)
def test_pasted_signs_read_as_the_plain_ones(plain, pasted):
    assert plain in CLEAN
    assert endemia.parse(CLEAN.replace(plain, pasted)) == endemia.parse(CLEAN)


def test_a_superscript_is_not_taken_for_another_name():
    with pytest.raises(endemia.InputError, match=r"I\^2"):
        endemia.parse("state I = 1, I2 = 1\nI -> : I²")


def test_what_is_in_quotes_stays_as_it_is():
    assert endemia.parse("state I = 1\ndata “cases 2019–20.csv”").data == "cases 2019–20.csv"


@pytest.mark.parametrize("text", ['param a = __import__("os")', "param a = (1).__class__", 'param a = eval("1")'])
def test_model_text_is_never_python(text):
    with pytest.raises(endemia.InputError):
        endemia.parse(f"state X = 1\n{text}")


@pytest.mark.parametrize("file", [r"\\host.invalid\share\a.csv", "//host.invalid/share/a.csv"])
def test_a_model_cannot_name_a_file_on_the_network(file):
    with pytest.raises(endemia.InputError, match="on the network"):
        endemia.parse(f'state X = 1\nX -> : series("{file}", "a")')


LABELLED = """model =1+1 <b>
group g = "=cmd|calc", "<script>ran = 1</script>", "$x_{$ & 5%"
group h = a, b
state S[g, h] = 99, I[g, h] = 1
S -> I : S * sum(I) / 200
I -> S : per capita 1
"""


@pytest.mark.slow
def test_labels_stay_text_in_tables_pages_and_pictures(command, tmp_path):
    (tmp_path / "m.epi").write_text(LABELLED)
    header, *rows = csv.reader(io.StringIO(command("simulate", "m.epi", "--until", "1", "--plot", "m.svg").out))
    assert header == ["t", *endemia.parse(LABELLED).state_names]
    assert {len(row) for row in rows} == {13}
    assert command("analyse", "m.epi", "--report", "m.html").status == 0
    for name in ("m.html", "m.svg"):
        assert "<script>ran" not in (tmp_path / name).read_text("utf-8")
    assert "$x_{$" not in endemia.to_latex(endemia.r0(endemia.parse(LABELLED)))


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_console_without_utf_8(encoding, python, tmp_path):
    (tmp_path / "m.epi").write_text(CLEAN.replace(" * (t <= 5)", ""), "utf-8")
    script = (
        "import sys, contextlib, endemia.cli\n"
        "for words in (['--help'], ['analyse', 'm.epi'], ['analyse', 'm.epi', '--set', 'x=1']):\n"
        "    sys.argv[1:] = words\n"
        "    with contextlib.suppress(SystemExit): endemia.cli.main()"
    )
    done = python("-c", script, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": encoding}, errors="replace")
    assert (done.status, "Traceback" in done.err, "R0 = " in done.out, "E201" in done.err) == (0, False, True, True)


def test_the_library_is_no_way_round_to_the_network():
    with pytest.raises(endemia.InputError, match="on the network"):
        endemia.parse("state X = 1").path_of("built-in://host.invalid/share/a.csv")


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", "param µ = 2×3–1\nstate é = 1\né’ = –µ·é"),
        ("cp1250", "state X = 1  # úmrtnosť\n" + "# and so on\n" * 9),
    ],
)
def test_a_short_file_in_a_code_page(encoding, text, tmp_path):
    (tmp_path / "m.epi").write_bytes(text.encode(encoding))
    assert endemia.load(tmp_path / "m.epi") == endemia.parse(text)


def test_a_line_of_invisible_characters_is_blank():
    assert endemia.parse(CLEAN + "\u200b\n\ufeff  # note\n") == endemia.parse(CLEAN)
