"""Tables as agencies and programs save them, in every reader. All the numbers are synthetic."""

import io
import pickle
import zipfile

import numpy as np
import openpyxl
import pytest
from helpers import FAULTS, model

import endemia
from endemia import InputError
from endemia.diagnostics import Code
from endemia.inference.serology.survey import read_survey
from endemia.io.encodings import decoded
from endemia.io.populations import read_fertility, read_populations
from endemia.io.tables.cells import scale_in
from endemia.io.tables.reading import read_table
from endemia.io.tables.settings import Choices

PEOPLE = (600, 1700, 6000, 1700)
MIXING = [[2, 1.5, 4, 0.3], [0.5, 8, 5, 0.4], [0.4, 1.4, 8, 0.9], [0.1, 0.4, 3, 1.8]]
CASES = [25, 75, 227, 296, 258, 236, 192, 126, 71, 28, 11, 7]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        """A sheet whose name starts with Old is hidden."""
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name.startswith("Old") else "visible"
            for row in rows:
                sheet.append(row)
        book.save(path := tmp_path / "a.xlsx")
        return path

    return save


def column(path, name="cases", where=None, **choices):
    table, _ = read_table(path, [name], None, where, Choices(**choices))
    return table.numbers(table.position(name)).tolist(), table


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        *[(text, 0.01) for text in ("%", "pos (%)", "Per cent", "percentage", "per 100", "pos_pct")],
        *[(text, 1e-3) for text in ("per 1,000", "(‰)", "/1000", "rate_per_1000", "per thousand")],
        *[(text, 1e-5) for text in ("per 100 000", "per 100k")],
        *[(text, 1e3) for text in ("thousands", "('000)", "Population (000s)", "x 1000", "in 1,000s")],
        *[(text, 1) for text in ("2000", "1000", "1,000", "1 000", "2000s", "lower 95% limit", "1/10", "04/10", "n")],
    ],
)
def test_the_scale_in_a_heading(heading, scale):
    assert scale_in(heading) == scale


def test_percentages_in_a_row_of_units_are_not_counts():
    found = endemia.serology(FAULTS / "percent.csv")
    assert found.survey.positive.tolist() == [100, 208, 284, 328, 364, 392]
    assert found.values[0] == pytest.approx(0.1, abs=0.005)
    assert codes(found) == [Code.SCALED_COLUMN]


@pytest.mark.parametrize(
    "text",
    [
        "age,n,positive (%)\n1,50,20\n2,200,40\n",
        "age;n;Seroprevalence\n(years);(people);(%)\n1;50;20,0\n2;200;40\n",
        "age,n,pos\nmonths,,per 1000\n12,50,200\n24,200,400\n",
        "age,n,positive,\n,,n,%\n1,50,10,20\n2,200,80,40\n",
        "age,n,positive,positive\n,,n,%\n1,50,10,20\n2,200,80,40\n",
        "age pos neg\n1 10 40\n2 80 120\n",
        "age,n,pos\n(years),(people),\n,,%\n1,50,20\n2,200,40\n",
        "In 2020\n\nAge group  No. tested  Positive\n---  ---  ---\n1  50  10\n2  200  80\nSource: none\n",
    ],
)
def test_each_layout_of_a_survey(saved, text):
    found = read_survey(saved(text))
    assert [found.lower.tolist(), found.tested.tolist(), found.positive.tolist()] == [[1, 2], [50, 200], [10, 80]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age,positive\n,%\n1,1\n2,0\n", "needs the number tested"),
        ("age,pos,neg\n,%,%\n1,20,80\n2,40,60\n", "not a number of people"),
        ("age,pos,n\n,%,\n1,0.2,80\n2,0.4,60\n", "may hold shares"),
        ("age,pos,n\n,%,\n1,20,800\n2,140,600\n", "from 0 to 100"),
        ("age pos neg\n1 10 40\n2    120\n3 5 5\n", "a.csv:3.*spaces set the columns apart"),
        ("age group pos neg\n1 10 40\n2 80 120\n", "a.csv:1.*spaces set the columns apart"),
    ],
)
def test_a_survey_that_could_be_misread_is_refused(saved, text, words):
    with pytest.raises(InputError, match=words):
        read_survey(saved(text))


def test_only_the_chosen_rows_can_lack_an_age():
    assert read_survey(FAULTS / "where.csv", where={"country": "A"}).warnings == ()
    assert read_survey(FAULTS / "where.csv", where={"country": "B"}).warnings == (
        "Left out, as having no age: 3 rows.",
    )


@pytest.mark.parametrize(
    "text",
    [
        "day cases\n1 5.5\n2 7\n",
        "day cases\n1 5,5\n2 7,0\n",
        "# day cases\n  1   5.5\n  2     7\n",
        '"day" "place" "cases"\n"1" 1 "New York" 5.5\n"2" 2 "New York" 7\n',
        "  day cases\n1   1   5.5\n2   2   7.0\n",
        "Weekly report, provisional\n\nday  place     cases\n1    New York  5.5\n2    York      7\n",
    ],
)
def test_a_series_in_spaces(saved, text):
    assert column(saved(text))[0] == [5.5, 7]


def test_spaces_within_cells_do_not_set_columns_apart(saved):
    assert column(saved("date,cases\n4 March 2020,5\n5 March 2020,7\nSource: made up\nAll is provisional\n"))[0] == [
        5,
        7,
    ]
    assert column(saved("day;cases\n1;1 000\n2;2 500\n3;3 000\n"))[0] == [1000, 2500, 3000]
    with pytest.raises(InputError, match="spaces set the columns apart"):
        column(saved("day cases\n1 1 000\n2 2 500\n3 3 000\n"))


def test_a_series_under_two_header_rows(saved):
    path = saved("day,North,,South,\n,cases,deaths,cases,deaths\n1,5,0,8,1\n2,7,1,9,2\n")
    assert column(path, "South cases")[0] == [8, 9]
    path = saved("day,cases,\n,male,female\n1,5,6\n2,7,8\n")
    assert column(path, "cases female")[0] == [6, 8]
    with pytest.raises(InputError, match="no column 'cases'"):
        column(path)


def test_a_series_in_percentages_is_used_as_written_and_flagged(saved):
    values, table = column(saved("day,cases\n,%\n1,5\n2,7\n"))
    assert (values, codes(table)) == ([5, 7], [Code.SCALED_COLUMN])


@pytest.mark.parametrize(
    ("file", "years", "published"),
    [("hmd.txt", 76.2, 76.21), ("two_headers.csv", 76.2, 76.2), ("long_life.csv", 75.5, None)],
)
def test_life_tables_as_agencies_lay_them_out(file, years, published):
    found = endemia.life_table(FAULTS / file)
    assert found.life_expectancy == pytest.approx(years, abs=0.2)
    assert (found.mortality.published, found.warnings) == (published, ())


def test_a_life_table_under_titles():
    found = endemia.life_table(FAULTS / "titled_life.csv")
    assert found.survival([20, 60, 100]) == pytest.approx([0.984, 0.87, 0.013])


@pytest.mark.parametrize(
    "text",
    [
        "age,qx\n,%\n0,10\n1,50\n2,100\n",
        "age,qx per 1000\n0,100\n1,500\n2,1000\n",
        "Probability of dying (per 1000)\nage,2020\n0,100\n1,500\n2,1000\n",
        '"Sex","Both"\n"Element","Death probability at age x (qx)"\nAge group,2024\n,Number\n0,0.1\n1,0.5\n2,1\n',
        "Age,Probability of dying,Number surviving to age x\n,qx,lx\n0,0.1,100\n1,0.5,90\n2,1,45\n",
        ",Expectation of life at age x,Probability of dying\nAge,ex,qx\n0,1.85,0.1\n1,1,0.5\n2,0.5,1\n",
        "Indicator,Dim2,FactValueNumeric,Value\nnqx,<1 year,0.1,0.1\nnqx,1 year,0.5,0.5\nnqx,2 years,1,1\n",
        "Age,Function,Code,Estimate,Decimals\n0,qx,223,0.1,5\n1,qx,223,0.5,5\n2,qx,223,1,5\n",
        "measure,0,1,2\nlx,100,90,45\nqx,0.1,0.5,1\n",
        "indic_de,age,TIME_PERIOD,OBS_VALUE\nPROBDEATH,Y_LT1,2020,0.1\nPROBDEATH,Y1,2020,0.5\nPROBDEATH,Y2,2020,1\n",
    ],
)
def test_each_layout_of_a_life_table(saved, text):
    assert endemia.life_table(saved(text)).survival([1, 2]) == pytest.approx([0.9, 0.45])


@pytest.mark.parametrize(
    "rows",
    [
        ["age,qx", *(f"{age},0.001" for age in range(40))],
        ["age,lx", "0,1000", "20,990", "40,980"],
        ["age,mx", *(f"{age},{0.3 + age / 10}" for age in range(0, 70, 5))],  # per 1,000
    ],
)
def test_an_absurd_life_expectancy_is_an_error(saved, rows):
    with pytest.raises(InputError, match=r"E311.*gives a life expectancy of"):
        endemia.life_table(saved("\n".join(rows)))


def test_years_lived_are_not_read_as_survivors():
    with pytest.raises(InputError, match="does not give survival"):
        endemia.life_table(FAULTS / "two_headers.csv", "Tx", measure="lx")


def test_percentages_in_a_title_are_asked_about(saved):
    path = saved("Seropositive (%) by age\nage,n,positive\n1,500,20\n2,500,40\n")
    assert (codes(read_survey(path)), codes(read_survey(path, positive="positive"))) == ([Code.SCALED_COLUMN], [])


def test_ages_in_days_are_flagged_and_fertility_is_scaled(saved):
    assert Code.AGES_NOT_IN_YEARS in codes(endemia.life_table(saved("age,lx\ndays,\n0,100\n1,50\n2,0\n")))
    assert read_fertility(saved("age,rate\n,%\n20-29,12\n30-39,8\n")).rates == pytest.approx((0.12, 0.08))


def test_bands_only_in_the_header_of_a_matrix(command):
    found = command(
        "contacts", FAULTS / "mixr.csv", "--population", FAULTS / "mixr_pop.csv", "--bands", "0,18", "--json"
    )
    totals = (np.array(MIXING) * np.array(PEOPLE)[:, None]).reshape(2, 2, 2, 2).sum(axis=(1, 3))
    assert np.array(found.json["matrix"]) == pytest.approx(totals / [[2300], [7700]])
    with pytest.raises(InputError, match=r"60\+ cannot be split at age 65"):
        endemia.contacts(FAULTS / "mixr.csv", FAULTS / "other_pop.csv")


@pytest.mark.parametrize(
    ("header", "first", "gap"),
    [
        (",0-4,5-17,18-64,65+", 0, ","),
        (",0,5,18,65", 1, ","),
        ("  0-4 5-17 18-64 65+", 1, " "),
        ("0-4 5-17 18-64 65+", None, " "),
    ],
)
def test_each_layout_of_a_matrix(saved, header, first, gap):
    rows = [gap.join(map(str, row if first is None else [first + at, *row])) for at, row in enumerate(MIXING)]
    found = endemia.contacts(saved("\n".join([header, *rows])))
    assert (found.edges, found.matrix.tolist()) == ((0, 5, 18, 65, np.inf), MIXING)


def test_row_numbers_are_never_taken_for_contacts(saved):
    with pytest.raises(InputError, match="3 rows and 2 columns"):
        endemia.contacts(saved(",a,b\n1,2,1.5\n2,0.5,8\n3,0.4,1.4\n"))
    assert endemia.contacts(saved(",a,b,note\n1.0,2,3,x y\n2.0,4,5,z\n")).matrix.tolist() == [[2, 3], [4, 5]]


def test_names_in_the_header_of_a_matrix_are_matched_and_percentages_flagged(saved):
    found = endemia.contacts(saved(",young,old\n,%,%\n1,60,40\n2,10,90\n"), {"old": 4, "young": 1})
    assert (found.populations.tolist(), codes(found)) == ([1, 4], [Code.SCALED_COLUMN])
    assert endemia.contacts(saved(",V1,V2\n1,6,4\n2,1,9\n")).labels == ("1", "2")


@pytest.mark.parametrize("flags", [["pyramid.csv"], ["wide_pop.csv", "--where", "country=Utopia"]])
def test_populations_by_sex_or_with_ages_across(command, flags):
    found = command("contacts", FAULTS / "mixr.csv", "--population", FAULTS / flags[0], *flags[1:], "--json").json
    assert tuple(found["populations"]) == PEOPLE


@pytest.mark.parametrize(
    ("text", "choices"),
    [
        ("age,Males,Females,Total\n0,1,2,3\n5,3,4,7\n15,4,5,9\n", {}),
        ("AgeGrp,Time,PopMale,PopFemale\n0-4,2020,1,2\n5-14,2020,3,4\n15+,2020,4,5\n", {}),
        ("Age,Population,\n,Male,Female\n0,1,2\n5,3,4\n15,4,5\n", {}),
        (",2019,,2020,\nAge,M,F,M,F\n0,9,9,1,2\n5,9,9,3,4\n15,9,9,4,5\n", {"column": "2020"}),
        ("age,M,F,M %,F %\n0,1,2,5,5\n5,3,4,5,5\n15,4,5,5,5\n", {}),
        ("sex,age,population\nM,0,1\nM,5,3\nM,15,4\nF,0,2\nF,5,4\nF,15,5\n", {}),
        ("age,sex,n\n0,M,1\n0,F,2\n0,Total,3\n5,M,3\n5,F,4\n5,Total,7\n15,M,4\n15,F,5\n15,Total,9\n", {}),
        ("Census\nSex,All ages,0-4,5-14,15+\nMale,8,1,3,4\nFemale,11,2,4,5\n", {}),
        ("0-4,5-14,15+\n3,7,9\n", {}),
        ("place,m0_4,m5_14,m15plus,f0_4,f5_14,f15plus\nA,1,3,4,2,4,5\n", {}),
        (",Male,,,Female,,\nplace,0-4,5-14,15+,0-4,5-14,15+\nA,1,3,4,2,4,5\n", {}),
        ("age,Population (male),Population (female)\n0,1,2\n5,3,4\n15,4,5\n", {}),
        ("Ages:,all\ngroup,M,F\nAll ages,8,11\nAge 0-4,1,2\nAge 5-14,3,4\nAge 15+,4,5\n", {}),
        ("place,year,0,5,15\nA,2020,3,7,9\nA,2021,1,1,1\n", {"where": {"year": 2020}}),
        ("place,pop_0_4,pop_5_14,pop_15_plus\nA,3,7,9\n", {}),
        ("age,population\n,thousands\n0,0.003\n5,0.007\n15,0.009\n", {}),
        ("age,Population (thousands),share\n0,0.003,1\n5,0.007,2\n15,0.009,3\n", {}),
        ("Year Age Female Male Total\n2020 0-4 2 1 3\n2020 5-14 4 3 7\n2020 15+ 5 4 9\n", {}),
    ],
)
def test_each_layout_of_a_population(saved, text, choices):
    found = read_populations(saved(text), **choices)
    assert (found.edges, found.numbers) == ((0, 5, 15, np.inf), pytest.approx((3, 7, 9)))


def test_one_sex_can_be_chosen_and_other_values_are_never_added_up(saved):
    assert read_populations(FAULTS / "pyramid.csv", "F").numbers == (290, 840, 3000, 1000)
    with pytest.raises(InputError, match='--where "country=Erewhon"'):
        read_populations(FAULTS / "wide_pop.csv")
    path = saved("group,M,F\na,0.1,0.2\nb,0.3,0.4\n").as_posix()
    with pytest.raises(InputError, match='as in: "M"'):
        model(f'group g = a, b; param risk[g] = file("{path}"); state X = 1')


def test_error_cells_are_named():
    values, table = column(FAULTS / "error-cells.xlsx")
    assert np.isnan(values).nonzero()[0].tolist() == [3, 4]
    assert codes(table) == [Code.ERROR_CELLS]
    assert "#REF! in row 5 and #DIV/0! in row 6" in table.warnings[0]


def test_error_cells_in_every_reader(workbook):
    survey = read_survey(workbook(A=[["age", "pos", "n"], [1, 2, 9], [2, "=B2*2", 9], [3, 4, 9]]))
    assert "=B2*2 in row 3" in survey.warnings[0]
    with pytest.raises(InputError, match="#REF!"):
        endemia.life_table(workbook(A=[["age", "qx"], [0, 0.1], [1, "#REF!"], [2, 1]]))
    assert Code.ERROR_CELLS in codes(endemia.life_table(workbook(A=[["age", "qx"], [0, 0.1], [1, 0.5], [2, "#NUM!"]])))
    with pytest.raises(InputError, match="#VALUE!"):
        endemia.contacts(workbook(A=[["", "a", "b", "c"], ["a", 1, 2, 3], ["b", 1, "#VALUE!", 3], ["c", 1, 2, 3]]))
    with pytest.raises(InputError, match="#N/A"):
        read_populations(workbook(A=[["age", "population"], [0, 5], [5, 6], [15, "#N/A"]]))


def test_error_cells_in_an_open_document(tmp_path):
    text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    value = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    error = (
        '<table:table-cell office:value-type="string" office:string-value="" calcext:value-type="error">'
        "<text:p>#DIV/0!</text:p></table:table-cell>"
    )
    rows = [text("day") + text("cases"), value(1) + error, value(2) + value(7)]
    content = io.StringIO()
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    content.write(f'<office:document-content {spaces}><table:table table:name="A">')
    content.writelines(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", content.getvalue() + "</table:table></office:document-content>")
    assert "#DIV/0! in row 2" in column(tmp_path / "a.ods")[1].warnings[0]


def test_hidden_sheets_are_passed_over_unless_named_or_alone(workbook):
    assert column(FAULTS / "hidden.xlsx")[0] == CASES
    old, new = ([["age", "population"], [0, count], [5, count]] for count in (1, 2))
    assert read_populations(workbook(New=new, Old=old)).numbers == (2, 2)
    assert read_populations(workbook(New=new, Old=old), sheet="old").numbers == (1, 1)
    assert read_populations(workbook(Cover=[["A census"]], Old=old)).numbers == (1, 1)
    assert endemia.contacts(workbook(New=[[1.5, 2], [3, 4]], Old=[[5.5, 6], [7, 8]])).matrix[0, 0] == 1.5


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("cp1250", "Plzeňský,Středočeský,Ústecký"),
        ("cp1250", "Łódź,Śląskie,Małopolskie"),
        ("iso8859-2", "Śląskie,Świętokrzyskie"),
        ("cp1250", "Timiş,Braşov,Bacău"),
        ("cp1251", "Москва,Тверь"),
        ("cp1252", "Côte d’Ivoire,São Tomé,Åland,Curaçao,µg/m³,£"),
        ("cp1253", "Αθήνα,Πάτρα"),
        ("cp1254", "İzmir,Muğla,Şanlıurfa"),
        ("cp1257", "Šiaulių,Panevėžys"),
        ("mac-roman", "Zürich,Kärnten,Genève"),
    ],
)
def test_a_code_page_is_told_by_its_words(saved, page, text):
    text = f"{text}\n" + "1,2,3\n" * 50
    assert decoded(saved(text, page)) == (text, page)


def test_a_doubtful_code_page_is_stated_and_can_be_settled():
    path = FAULTS / "cp1250.csv"
    assert "taken to be in cp1252" in column(path)[1].notes[0]
    assert column(path, where={"region": "Plzeň"})[0][:3] == CASES[:3]
    _, table = column(path, encoding="windows-1250")
    assert (table.rows[0][1], table.notes) == ("Plzeň", [])
    for encoding, words in (
        ("utf-8", r"cp1250\.csv:2 is not in utf-8"),
        ("klingon", "no encoding"),
        ("hex", "no encoding"),
    ):
        with pytest.raises(InputError, match=words):
            column(path, encoding=encoding)


def test_the_encoding_reaches_labels_in_commands_and_models(saved, command):
    path = saved(",Plzeň,Brno\nPlzeň,1,2\nBrno,3,4\n", "cp1250")
    assert command("contacts", path, "--encoding", "cp1250", "--json").json["labels"] == ["Plzeň", "Brno"]
    subject = model(f'group g = Brno, Plzeň; param C[g, g] = file("{path.as_posix()}", "encoding=cp1250"); state X = 1')
    assert subject.values["C[Brno,Plzeň]"] == 3


def test_hints_and_warnings_name_only_what_the_caller_can_give(saved, command):
    path = saved("age,qx male,qx female\n0,0.1,0.1\n1,1,1\n")
    assert '--life-column "female"' in command("serology", FAULTS / "spaces.txt", "--life-table", path).err
    with pytest.raises(InputError) as refusal:
        endemia.life_table(path)
    assert pickle.loads(pickle.dumps(refusal.value)).hint == 'Choose one, as in: --column "female"'
    path = saved("0.001,0.002\n0.002,0.001\n")
    (warning,) = endemia.contacts(path, [100, 200]).warnings
    assert "--convention" in pickle.loads(pickle.dumps(warning)).remedy
    assert "--" not in warning.finding
