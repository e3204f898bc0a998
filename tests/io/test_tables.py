import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, model, needs_data
from hypothesis import given
from hypothesis import strategies as st

import endemia
from endemia import InputError
from endemia.io.tables.calendars import date_in
from endemia.io.tables.cells import number_in
from endemia.io.tables.reading import read_table
from endemia.io.tables.settings import Choices
from endemia.io.tables.timeline import timeline

PUBLISHED = SHARED / "surveillance/as-published"
MARCH_4 = datetime.date(2020, 3, 4)


@pytest.fixture
def read(tmp_path):
    def run(text, where=None, needs_days=True, **choices):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        table, columns = read_table(tmp_path / "a.csv", ["cases"], None, where, Choices(**choices))
        return timeline(table, columns, needs_days).times, table.numbers(table.position("cases")).tolist()

    return run


@pytest.mark.parametrize(
    "text",
    [
        "day,cases\n1,1234.5\n2,7\n",
        'day,cases\n1,"1,234.5"\n2,7\n',
        "Day;CASES\n1;1.234,5\n2;7\n",
        "day\tcases\n1\t1\u202f234,5\n2\t７\n",
        "sep=|\nday|cases\n1|1'234.5\n2|7\n",
        (
            "Weekly report, provisional\nYear:,2020\n\nday,cases\n(days),(people)\n1,1234.5\n\n2,7\nTotal,1241.5\n1) "
            "Late, as usual\n"
        ),
        ",day,cases\n0,1,1234.5\n1,2,7\n",
        "place,day,cases\nYork,1,1234.5\nplace,day,cases\nYork,2,7\n",
    ],
)
def test_each_spelling_reads_as_the_clean_table(read, text):
    assert read(text) == ([1, 2], [1234.5, 7])


@given(st.floats(-1e12, 1e12), st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]))
def test_a_formatted_number_reads_back(value, marks):
    text = f"{value:,.2f}".translate({ord(","): marks[0], ord("."): marks[1]})
    assert number_in(text, marks[1]) == float(f"{value:.2f}")


@pytest.mark.parametrize("cell", ["12²", "<5", "1,23,4", "12%", "1e999", "0x10", "1_000", "inf"])
def test_what_only_looks_like_a_number_is_refused(read, cell):
    with pytest.raises(InputError, match=r"a\.csv:3:.*is not a number"):
        read(f"day;cases\n1;5\n2;{cell}\n")


def test_three_digits_after_a_mark_are_settled_by_the_file_or_the_flag(read):
    with pytest.raises(InputError, match="--decimal"):
        read("day;cases\n1;1.234\n2;7\n")
    assert read("day;cases\n1;1.234\n2;7\n", decimal=",")[1] == [1234, 7]
    assert read("day;cases;rate\n1;1.234;0,5\n2;7;1\n")[1] == [1234, 7]
    assert read("day;cases\n1;1.234\n2;7.5\n")[1] == [1.234, 7.5]


def test_missing_values_are_not_zero(read):
    assert np.isnan(read("day,cases\n1,X\n2,-\n3,\n4,-999\n5,n/a\n6,0\n")[1]).tolist() == [True] * 5 + [False]


@pytest.mark.parametrize(
    "cell",
    [
        "2020-03-04",
        "2020/3/4",
        "04.03.2020 00:00:00",
        "4 March 2020",
        "Mar 4th, 2020",
        "04-Mar-20",
        "20200304",
        "43894",
        "2020-03-04T10:00:00Z",
    ],
)
def test_dates_in_the_usual_spellings(read, cell):
    assert read(f"date;cases\n{cell};1\n")[0] == [MARCH_4]


def test_a_month_is_its_last_day_and_a_decimal_year_is_no_date():
    assert [date_in(cell, "dmy") for cell in ("2020-02", "Feb 2020", "2020.02")] == [datetime.date(2020, 2, 29)] * 2 + [
        None
    ]


def test_the_order_of_day_and_month_is_settled_or_asked(read):
    with pytest.raises(InputError, match="--dates dmy"):
        read("date,cases\n03/04/2020,1\n04/04/2020,2\n")
    assert read("date,cases\n03/04/2020,1\n", dates="mdy")[0] == [MARCH_4]
    assert read("date,cases\n03/04/2020,1\n03/13/2020,2\n")[0][0] == MARCH_4
    with pytest.raises(InputError, match="is not a date"):
        read("date,cases\n2020-03-04,1\n2020-13-04,2\n")


def test_week_53(read):
    assert read("year,week,cases\n2025,53,1\n2026,1,2\n")[0][0] == datetime.date(2026, 1, 3)
    assert read("week,cases\n2025-W52,1\n2026-W01,2\n")[0][1] == datetime.date(2026, 1, 4)
    gap = "week,cases\n2025-W50,1\n2026-W02,2\n"
    with pytest.raises(InputError, match="--weeks iso"):
        read(gap, needs_days=False)
    assert [np.ptp(read(gap, weeks=system)[0]).days for system in ("iso", "cdc")] == [28, 35]
    assert np.ptp(read("week,cases\n2022-W05,1\n2022-W07,2\n", needs_days=False)[0]).days == 14


def test_rows_are_chosen_by_value_and_by_range(read):
    text = "date,place,cases\n2020-03-03,York,1\n2020-03-04,York,2\n2020-03-04,Hull,3\n"
    assert read(text, {"date": "2020-03-04:", "Place": "york"}) == ([MARCH_4], [2])
    assert read(text, {"cases": (2.5, 9)})[1] == [3]
    with pytest.raises(InputError, match="Did you mean 'York'"):
        read(text, {"place": "Yorck"})


@pytest.mark.parametrize(
    ("name", "times"), [("when", ["2020-03-02", "2020-03-09", "2020-03-16"]), ("Day", [7, 14, 21])]
)
def test_serial_numbers_before_the_times_are_not_taken_for_them(name, times):
    subject = endemia.parse("time days\nstart 2020-02-24\nparam a = 1\nstate x = 0\nx' = a\nobserve n ~ normal(x)")
    data = pd.DataFrame({"id": [1, 2, 3], name: times, "n": [14, 28, 42]})
    with pytest.raises(endemia.InputError, match=f'--time "{name}"'):
        endemia.fit(subject, data, estimate=["a"])
    assert endemia.fit(subject, data, estimate=["a"], time=name).parameters["a"].estimate == pytest.approx(2)


def test_a_workbook_and_a_frame_give_the_fit_of_the_clean_file(tmp_path, command):
    school = endemia.load("boarding-school")
    data = pd.read_csv(school.path_of(school.data))
    data["day"] = pd.Timestamp("1978-01-21") + pd.to_timedelta(data["day"], "D")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["An outbreak"]}).to_excel(book, sheet_name="Notes", index=False)
        data.to_excel(book, sheet_name="Boys", startrow=3, startcol=1, index=False)
    found = command("fit", "boarding-school", "a.xlsx", "--start", "1978-01-21", "--json").json
    assert (found["rss"], found["data"]["dates"][0]) == (pytest.approx(4504.01515), "1978-01-24")
    assert "12 rows of a.xlsx[Boys]" in found["data"]["notes"][0]
    assert endemia.fit(school.with_start("1978-01-21"), data.set_index("day").rename_axis(None)).rss == pytest.approx(
        found["rss"]
    )
    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        data.to_excel(book, sheet_name="Again", index=False)
    assert "--sheet" in command("fit", "boarding-school", "a.xlsx").err
    assert "taken to hold on 1978-01-23" in " ".join(
        command("fit", "boarding-school", "a.xlsx", "--sheet", "again").out.split()
    )


def test_outputs_carry_dates_and_dates_can_be_decimal_years(command):
    lines = command("simulate", "sir", "--start", "2020-02-28", "--until", "2", "--step", "1").out.splitlines()
    assert [line.split(",")[-1] for line in lines] == ["date", "2020-02-28", "2020-02-29", "2020-03-01"]
    assert model("time years; start 2020; state X = 1").time_of(datetime.date(2020, 7, 2)) == 2020.5


@needs_data
@pytest.mark.parametrize(
    ("file", "column", "where", "count", "first", "step"),
    [
        ("ILINet.csv", "% weighted ili", {}, 887, ("1997-10-04", 1.10148255903856), 7),
        (
            "IfSG_Influenzafaelle.tsv",
            "Fallzahl",
            {"Region": "Deutschland", "Altersgruppe": "00+"},
            338,
            ("2020-01-05", 1536),
            7,
        ),
        ("CovidFaelle_Timeline.csv", "SiebenTageInzidenzFaelle", {"Bundesland": "Kärnten"}, 681, ("2020-02-26", 0), 1),
    ],
)
def test_files_as_their_publishers_wrote_them(file, column, where, count, first, step):
    table, columns = read_table(PUBLISHED / file, [column], None, where)
    dates, values = timeline(table, columns).times, table.numbers(table.position(column))
    assert (len(dates), (str(dates[0]), values[0])) == (count, first)
    assert {gap.days for gap in np.diff(dates)} == {step}


def test_a_range_of_months_starts_on_the_first_day(read):
    text = "date,cases\n2020-02-29,1\n2020-03-01,2\n2020-04-30,3\n2020-05-01,4\n"
    assert read(text, {"date": "2020-03:2020-04"})[1] == [2, 3]


@pytest.mark.parametrize(("name", "joint"), [("year_week", "-"), ("epiweek", ""), ("Week", "/")])
def test_a_column_of_weeks_holds_neither_months_nor_numbers(read, name, joint):
    text = f"{name},cases\n2021{joint}52,1\n2022{joint}01,2\n2022{joint}02,3\n"
    assert read(text, weeks="iso")[0] == [datetime.date(2022, 1, day) for day in (2, 9, 16)]
    assert read(text, {name: f"2022{joint}01:"}, weeks="iso")[1] == [2, 3]


def test_a_short_year_that_may_come_first_is_asked_about(read):
    with pytest.raises(InputError, match="year first or last"):
        read("date,cases\n20-03-01,1\n20-03-02,2\n")
    assert read("date,cases\n15/01/20,1\n15/03/20,2\n")[0][0] == datetime.date(2020, 1, 15)


def test_a_stray_quote_cannot_swallow_rows(read):
    for notes in (('"late', "", ""), ('"', '"', "")):
        with pytest.raises(InputError, match=r"a\.csv:3 has a quote"):
            read("day,cases,note\n1,5,\n2,6,{}\n3,7,{}\n4,8,{}\n".format(*notes))
    assert read('day,cases,note\n1,5,"late,\nby 2 days"\n2,6,\n')[1] == [5, 6]


@pytest.mark.parametrize("times", [("Jan-20", "Feb-20"), ("20-Jan", "21-Jan"), ("Day 1", "Day 2")])
def test_a_time_with_a_part_missing_does_not_let_the_next_column_pass_for_the_time(read, times):
    with pytest.raises(InputError, match="neither a number nor a whole date"):
        read(f"period,deaths,cases\n{times[0]},1,4\n{times[1]},2,7\n")
