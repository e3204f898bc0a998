"""Which column is the time, and which days its cells stand for. All tables are synthetic."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import model

import endemia
from endemia import InputError
from endemia.diagnostics import Code
from endemia.inference.serology.survey import read_survey
from endemia.inference.timeseries.data import read_data
from endemia.io.populations import read_populations
from endemia.io.tables.reading import where_of
from endemia.io.tables.settings import settings_of

FLAT = "param lam = 1; state C = 0; -> C : lam as new; observe cases ~ poisson(new); estimate lam"
DATED = "time days; start 2019-12-31"  # so a time is the day of the year 2020
QUARTERS = [[0, 91], [91, 182], [182, 274]]
MONTHS = [[0, 31], [31, 60], [60, 91]]


def read(table, heading=DATED, where=None, **flags):
    subject = model(f"{heading}; {FLAT}")
    frame = pd.DataFrame(table | {"cases": table.get("cases", 5)})
    return read_data(subject, frame, subject.observations, where, settings_of(flags))[1]


def codes(result):
    return {warning.code for warning in result.warnings if "W400" <= warning.code < "W450"}


@pytest.mark.parametrize(
    ("heading", "table", "labels", "spans"),
    [
        (DATED, {"year": [2020.0, 2020.25, 2020.5]}, "start", QUARTERS),
        (DATED, {"year": [2020.0, 2020.083, 2020.167]}, "start", MONTHS),
        (DATED, {"year": [2020.0, 2020.08, 2020.17]}, "start", MONTHS),
        (DATED, {"year": [2020.0, 2020.0192, 2020.0385]}, "start", [[0, 7], [7, 14], [14, 21]]),
        ("time years; start 2019", {"time": [2020.0, 2020.25]}, "start", [[2020, 2020.25], [2020.25, 2020.5]]),
        (DATED, {"month": ["2020-01-15", "2020-02-15", "2020-03-15"]}, "middle", MONTHS),
        (DATED, {"month": ["2020-01-28", "2020-02-28", "2020-03-28"]}, "middle", MONTHS),
        (DATED, {"date": ["2020-01-16", "2020-02-15", "2020-03-16"]}, "middle", MONTHS),
        (DATED, {"date": ["2020-02-15", "2020-05-15", "2020-08-15"]}, "middle", QUARTERS),
        (
            DATED,
            {"from": ["2020-01-08", "2020-01-15"], "to": ["2020-01-15", "2020-01-22"]},
            "start",
            [[7, 14], [14, 21]],
        ),
        (DATED, {"to": ["2020-01-15", "2020-01-22"], "from": ["2020-01-08", "2020-01-15"]}, "end", [[8, 15], [15, 22]]),
    ],
)
def test_labels_that_may_not_end_their_periods_are_asked_about(heading, table, labels, spans):
    (warning,) = read(table, heading).warnings
    assert (warning.code, f"--labels {labels}" in warning) == (Code.LABELS_MAY_START, True)
    data = read(table, heading, labels=labels)
    assert (data.intervals().tolist(), codes(data)) == (spans, set())


@pytest.mark.parametrize(
    ("table", "labels", "spans"),
    [
        ({"month": ["2020-01-15", "2020-02-15"]}, "middle", [[60, 91], [91, 121]]),
        ({"date": ["2020-01-04", "2020-01-11"]}, "middle", [[14, 21], [21, 28]]),
        ({"day": [3.5, 10.5]}, "middle", [[14, 21], [21, 28]]),
        ({"to": ["2020-01-15", "2020-01-22"], "from": ["2020-01-08", "2020-01-15"]}, None, [[21, 28], [28, 35]]),
    ],
)
def test_a_forecast_goes_on_from_the_last_interval(table, labels, spans):
    frame = pd.DataFrame(table).assign(cases=5)
    fit = endemia.fit(model(f"{DATED}; {FLAT}"), frame, labels=labels, forecast=120, starts=1)
    assert fit.forecasts[0].intervals[:2].tolist() == spans


def test_decimal_years_under_a_header_with_no_unit():
    table = {"time": [2020.0, 2020.25, 2020.5]}
    assert Code.TIME_UNIT_IN_DOUBT in codes(read(table))
    assert read(table, time_unit="years", labels="start").intervals().tolist() == QUARTERS


@pytest.mark.parametrize(
    "name", ["weekstartdate", "WEEKSTART", "startdate", "datefrom", "Wochenbeginn", "fecha_inicio"]
)
def test_a_header_says_start_however_it_is_spelt(name):
    data = read({name: ["2020-01-04", "2020-01-11"]})
    assert (data.intervals().tolist(), codes(data)) == ([[3, 10], [10, 17]], set())


@pytest.mark.parametrize(
    ("table", "time"),
    [
        ({"report_date": ["2020-01-16", "2020-01-23"], "week_ending": ["2020-01-12", "2020-01-19"]}, "week_ending"),
        ({"published": ["2020-01-16", "2020-01-23"], "iso_year": 2020, "iso_week": [2, 3]}, "iso_year,iso_week"),
        ({"report": ["2020-W03", "2020-W04"], "onset": ["2020-W02", "2020-W03"]}, "onset"),
        ({"day": [1, 8], "date": ["2020-01-12", "2020-01-19"]}, "date"),
    ],
)
def test_a_second_column_of_dates_is_asked_about(table, time):
    (warning,) = read(table, weeks="iso").warnings
    assert (warning.code, f'--time "{time}"' in warning) == (Code.TIME_COLUMN_IN_DOUBT, True)
    data = read(table, time=time, weeks="iso", labels="end")
    assert (data.times.tolist(), codes(data)) == ([12, 19], set())


@pytest.mark.parametrize(
    "table",
    [
        {"date": ["2020-01-12", "2020-01-19"], "downloaded": "2021-01-01"},
        {"date": ["2020-01-12", "2020-01-19"], "week": ["2020-W02", "2020-W03"]},
        {"week_ending": ["2020-01-12", "2020-01-19"], "report_date": ["2020-01-16", "2020-01-23"]},
        {"day": [12, 19], "date": ["2020-01-12", "2020-01-19"]},
    ],
)
def test_a_second_column_that_is_no_rival(table):
    assert codes(read(table)) == set()


@pytest.mark.parametrize("days", [[31], [31, 60], [31, 60, 91], [5, 31, 40, 88]])
def test_a_few_totals_in_a_daily_table(days):
    table = {"day": range(1, 92), "cases": [5 if day in days else np.nan for day in range(1, 92)]}
    assert codes(read(table)) == {Code.SPARSE_SERIES}
    assert codes(read(table | {"cases": [np.nan if day in days else 5 for day in range(1, 92)]})) == set()


@pytest.mark.parametrize(
    ("table", "time", "spans"),
    [
        ({"year": 2020, "quarter": [1, 2, 3]}, None, QUARTERS),
        ({"Qtr": ["I", "II", "III"], "Year": 2020}, "Qtr,Year", QUARTERS),
        ({"quarter": [1, 2, 3], "year": 2020}, None, QUARTERS),
        ({"year": 2020, "period": ["Q1", "Q2", "Q3"]}, None, QUARTERS),
        ({"year": 2020, "semester": [1, 2]}, None, [[0, 182], [182, 366]]),
        ({"year": 2020, "day": [40, 41]}, "year,day", [[39, 40], [40, 41]]),
    ],
)
def test_a_year_and_its_parts(table, time, spans):
    data = read(table, time=time)
    assert (data.intervals().tolist(), codes(data)) == (spans, set())


def test_parts_of_a_year_do_not_pass_for_weeks_or_days():
    table = {"year": [2020, 2020, 2021], "period": [3, 4, 1]}
    with pytest.raises(InputError, match="Call that column week, month, quarter"):
        read(table, time="year,period")
    assert Code.TIME_UNIT_IN_DOUBT in codes(read(table, time="year,period", weeks="iso"))
    assert Code.TIME_UNIT_IN_DOUBT in codes(read({"quarter": [1, 2, 3]}))
    assert Code.TIME_UNIT_IN_DOUBT in codes(read({"year": 2020, "quarter": [3, 4, 1, 2]}))
    with pytest.raises(InputError, match="is not a quarter"):
        read({"year": 2020, "quarter": [4, 5]})


@pytest.mark.parametrize("form", ["{}-{:02}", "{}/{:02}", "{}-20{:02}"])
@pytest.mark.parametrize("first", [2000, 2011, 2019])
def test_seasons(form, first):
    seasons = [form.format(year, (year + 1) % 100) for year in range(first, first + 3)]
    with pytest.raises(InputError, match="--season-start July"):
        read({"period": seasons}, "time days")
    data = read({"period": seasons}, "time days", {"period": f"{seasons[1]}:"}, season_start="Oct")
    assert (data.dates, codes(data)) == (tuple(datetime.date(first + n, 9, 30) for n in (2, 3)), set())
    assert data.intervals()[0, 1] in (365, 366)


def test_what_is_not_a_season():
    assert read({"month": ["2010-11", "2011-12"]}, "time days").dates[0] == datetime.date(2010, 11, 30)
    assert read({"season": "2010-11", "week": [51, 52, 1]}, "time weeks").times.tolist() == [51, 52, 53]
    with pytest.raises(InputError, match="Give a month"):
        read({"season": ["2010-11"]}, season_start=13)


@pytest.mark.parametrize(
    ("table", "last"),
    [
        ({"MMWR Year": 2020, "MMWR Week": [2, 3]}, 18),
        ({"MMWRyear": 2020, "MMWRweek": [2, 3]}, 18),
        ({"year": 2020, "isoweek": [2, 3]}, 19),
        ({"iso_week": ["2020-W02", "2020-W03"]}, 19),
        ({"cdc_week": [202002, 202003]}, 18),
    ],
)
def test_a_header_names_its_calendar(table, last):
    assert read(table).times[-1] == last


def test_weeks_that_wrap_keep_the_calendar_of_their_header():
    assert read({"mmwr_week": [52, 53, 1]}, "time days; start 2020-12-19").times.tolist() == [7, 14, 21]


def test_an_epi_week_may_be_of_either_calendar():
    with pytest.raises(InputError, match="--weeks iso"):
        read({"epiweek": [202002, 202003]})
    assert read({"iso_week": [202002, 202003]}, weeks="cdc").times[-1] == 18


@pytest.mark.parametrize("where", ["region=North", ["region = North", "day=1:2"], [("region", "North")]])
def test_where_as_the_command_line_has_it(where):
    frame = pd.DataFrame({"day": [1, 2, 1, 2], "region": ["North"] * 2 + ["South"] * 2, "cases": [3, 3, 9, 9]})
    fit = endemia.fit(model(f"time days; {FLAT}"), frame, where=where, starts=1)
    assert fit.parameters["lam"].estimate == pytest.approx(3, rel=1e-4)


def test_where_as_text_in_the_readers_of_ages():
    ages = {"age": [1, 5, 10] * 2, "place": [*"aaabbb"]}
    survey = pd.DataFrame(ages | {"positive": [1, 2, 3, 4, 5, 6], "tested": 10})
    assert read_survey(survey, where="place=b").positive.tolist() == [4, 5, 6]
    people = pd.DataFrame(ages | {"age": [0, 5, 10] * 2, "population": [1, 2, 3, 4, 5, 6]})
    assert read_populations(people, where=["place=b"]) == read_populations(people, where={"place": "b"})
    deaths = pd.DataFrame(ages | {"age": [0, 1, 2] * 2, "mx": [0.1] * 3 + [0.2] * 3})
    assert endemia.life_table(deaths, where="place=b").hazard(np.array([0.5])) == pytest.approx([0.2], rel=0.01)


@pytest.mark.parametrize("where", ["North", "region=", 3, [3], ["a=1", "a=2"]])
def test_a_where_that_cannot_be_read(where):
    with pytest.raises(InputError, match="E013"):
        where_of(where)


@pytest.mark.parametrize(
    ("text", "argument", "value", "expected"),
    [
        ("week,u\n0,0\n14,14\n", "", 1, {Code.TIME_UNIT_IN_DOUBT}),
        ("week,u\n0,0\n14,14\n", ', "time-unit=weeks"', 1, set()),
        ("week,u\n0,0\n14,14\n", ', "time-unit=days"', 7, set()),
        ("day,u\n0,0\n14,14\n", "", 7, set()),
        ("day,u\n,%\n0,0\n14,14\n", "", 7, {Code.SCALED_COLUMN}),
    ],
)
def test_a_series_says_what_is_doubtful_in_its_table(tmp_path, text, argument, value, expected):
    (tmp_path / "a.csv").write_text(text)
    call = f'series("{(tmp_path / "a.csv").as_posix()}", "u"{argument})'
    subject = pickle.loads(pickle.dumps(model(f"time days; {FLAT}; state x = 0; -> x : {call}")))
    run = endemia.simulate(subject, [7])
    assert (run["x"][0], codes(run)) == (pytest.approx(3.5 * value), expected)
    assert Code.TIME_UNIT_IN_DOUBT not in expected or '"time-unit=days"' in run.warnings[0]
    assert codes(endemia.fit(subject, pd.DataFrame({"day": [1, 2], "cases": 5}), starts=1)) == expected
