"""What time each count covers. All tables are synthetic, but for those marked as public data."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, model, needs_data, public
from hypothesis import given, settings
from hypothesis import strategies as st

import endemia
from endemia import InputError
from endemia.diagnostics import Code
from endemia.inference.timeseries.data import read_data
from endemia.io.tables.settings import settings_of
from endemia.report.explorer.subject import read_overlay

FLAT = "param lam = 1; state C = 0; -> C : lam as new; observe cases ~ poisson(new); estimate lam"
TWO = (
    "time days; param a = 1, b = 1; state C = 0, D = 0; -> C : a * t as ill; -> D : b * t as dead; estimate a, b;"
    "observe cases ~ normal(ill, 1) {}; observe deaths ~ normal(dead, 1) {}"
)


def fitted(name, table, **flags):
    return endemia.fit(endemia.load(FAULTS / f"{name}.epi"), FAULTS / f"{table}.csv", starts=1, **flags)


def values(fit):
    return [part.estimate for part in fit.parameters.values()]


def doubts(result):
    """The codes about the table."""
    return {warning.code for warning in result.warnings if "W400" <= warning.code <= "W407"}


def read(heading, table, where=None, **flags):
    subject = model(f"{heading}; {FLAT}")
    frame = table if not isinstance(table, dict) else pd.DataFrame(table).assign(cases=5)
    return read_data(subject, frame, subject.observations, where, settings_of(flags))[1]


@pytest.mark.parametrize("table", ["weekdays", "daily_then_weekly"])
def test_counts_since_the_last_report(table):
    assert doubts(fitted("sir_nb", table)) == {Code.UNEVEN_ROWS}
    fit = fitted("sir_nb", table, interval="previous")
    assert (fit.parameters["rho"].estimate, fit.r0.estimate) == pytest.approx((0.4, 1.5), rel=2e-3)
    spans = np.array(fit.to_dict()["data"]["intervals"])
    assert (spans[0].tolist(), doubts(fit)) == ([0, 1], set())
    np.testing.assert_array_equal(spans[1:, 0], spans[:-1, 1])
    assert "the time since the row before" in " ".join(fit.summary().split())


@pytest.mark.parametrize("table", ["interval-five", "interval-one"])
def test_annual_counts_years_apart(table):
    assert Code.LONG_INTERVAL in doubts(fitted("interval", table))
    fit = fitted("interval", table, interval=1, labels="start")
    assert (values(fit), doubts(fit)) == (pytest.approx([200]), set())
    assert fit.to_dict()["data"]["intervals"][-1] == [2020, 2021]


@pytest.mark.parametrize(
    ("name", "table"), [("sir_weeks", "season"), ("sir_days_nb", "season"), ("sir_days_nb", "week_number")]
)
def test_weeks_that_wrap_and_a_unit_in_the_header(name, table):
    fit = fitted(name, table)
    assert (fit.r0.estimate, doubts(fit)) == (pytest.approx(1.5, rel=1e-3), set())


@pytest.mark.parametrize(
    ("heading", "table", "times"),
    [
        ("time weeks", {"week": [52, 53, 1, 2]}, [52, 53, 54, 55]),
        ("time weeks", {"KW": [2, 1, 52, 51]}, [51, 52, 53, 54]),
        ("time weeks", {"week": [4, 1, 2, 3]}, [1, 2, 3, 4]),
        ("time months", {"month": [12, *range(1, 13), 1]}, range(12, 26)),
        ("time months", {"Month": [11, 12, 1, 2]}, [11, 12, 13, 14]),
        ("time days; start 2021-12-19", {"week": [51, 52, 1]}, [7, 14, 21]),
        ("time days; start 2021-10-31", {"month": [11, 12, 1]}, [30, 61, 92]),
        ("time weeks", {"time (days)": [7, 14]}, [1, 2]),
        ("time days", {"Weeks since first case": [1, 2]}, [7, 14]),
        ("time days", {"4-week period": [28, 56]}, [28, 56]),
        ("time days; start 2019-12-31", {"year": [2020, 2021]}, [366, 731]),
        ("time days", {"Year": [2020, 2020], "Month": ["Feb", "Mar"]}, [29, 60]),
        ("time days", {"day": [28, 29], "month": [2, 2], "year": [2020, 2020]}, [1, 2]),
        ("time days", {"year": ["2020.0", "2020.0"], "month": ["2.0", "3.0"]}, [29, 60]),
        ("time days", {"year_month": [202012, 202101]}, [31, 62]),
        ("time days", {"week_ending": [44451, 44458]}, [7, 14]),
        ("time days", {"quarter": ["2020Q1", "2020Q2"]}, [91, 182]),
    ],
)
def test_times_as_tables_give_them(heading, table, times):
    assert read(heading, table, weeks="iso").times.tolist() == pytest.approx(times)


def test_a_header_whose_unit_looks_wrong_is_asked_about():
    assert doubts(read("time days", {"week": [7, 14, 21]})) >= {Code.TIME_UNIT_IN_DOUBT}
    data = read("time days", {"week": [7, 14, 21]}, time_unit="days")
    assert (data.times.tolist(), doubts(data)) == ([7, 14, 21], set())
    assert doubts(read("time weeks; start 2021-10-24", {"week": [44, 45, 46]})) == {Code.TIME_UNIT_IN_DOUBT}
    assert doubts(read("time weeks", {"week": range(20, 50)})) == {Code.EARLY_START}


@pytest.mark.parametrize("table", [{"week": [1, 2, 51, 52]}, {"year": 2021, "week": [51, 52, 1, 2]}])
def test_a_season_that_may_be_out_of_order_is_asked_about(table):
    assert Code.TIME_UNIT_IN_DOUBT in doubts(read("time weeks", table, weeks="iso"))


@pytest.mark.parametrize(
    "flags", [{}, {"time": "end_date"}, {"labels": "start", "interval": 7}, {"time": "start_date,end_date"}]
)
def test_a_week_is_the_same_by_its_first_day_and_by_its_last(flags):
    fit = fitted("sir_early", "week_both", **flags)
    assert fit.parameters["I"].estimate == pytest.approx(2.97, abs=0.01)
    assert (fit.to_dict()["data"]["intervals"][0], doubts(fit)) == ([35, 42], set())


def test_years_that_start_their_intervals():
    assert doubts(fitted("annual", "annual")) == {Code.LABELS_MAY_START}
    fit = fitted("annual", "annual", labels="start", forecast=1974, hold_out=1)
    assert values(fit) == pytest.approx([1000, 200])
    assert fit.forecasts[0].intervals.tolist() == [[1973, 1974], [1974, 1975]]
    assert (fit.validation[0].rmse, fit.end.values["C"]) == pytest.approx((0, 8800), abs=1e-3)


@pytest.mark.parametrize(
    ("heading", "table", "flags", "spans", "codes"),
    [
        (
            "time days; start 2021-08-30",
            {"date": ["2021-09-06", "2021-09-13"]},
            {},
            [[0, 7], [7, 14]],
            {Code.LABELS_MAY_START},
        ),
        (
            "time days; start 2021-09-06",
            {"week commencing": ["2021-09-06", "2021-09-13"]},
            {},
            [[0, 7], [7, 14]],
            set(),
        ),
        ("time days", {"date": ["2021-01-01", "2021-02-01"]}, {"labels": "start"}, [[0, 31], [31, 59]], set()),
        (
            "time years; start 2020",
            {"date": ["2020-01-01", "2021-01-01"]},
            {"labels": "start"},
            [[2020, 2021], [2021, 2022]],
            set(),
        ),
        ("time days", {"from": [1, 8], "to": [7, 10]}, {}, [[0, 7], [7, 10]], set()),
        ("time days", {"from": [1, 15], "to": [7, 21]}, {"absent": "zero"}, [[0, 7], [7, 14], [14, 21]], set()),
        ("time days", {"to": [7, 21], "from": [1, 15]}, {"absent": "zero"}, [[0, 7], [7, 14], [14, 21]], set()),
        ("time days", {"start": [0, 7], "end": [7, None]}, {}, [[0, 7], [7, 14]], set()),
        ("time days", {"day_start": [0, 7], "day_end": [7, 10]}, {}, [[0, 7], [7, 10]], set()),
        ("time days", {"day": [0, 2, 5]}, {"labels": "start", "interval": "previous"}, [[0, 2], [2, 5], [5, 7]], set()),
        ("time days", {"day": [1, 2, 9, 16, 23]}, {}, [[0, 1], [1, 2], [2, 9], [9, 16], [16, 23]], {Code.UNEVEN_ROWS}),
        ("time days", {"t": ["2021-01", "2021-03"]}, {"interval": "month"}, [[0, 31], [59, 90]], set()),
        (
            "time weeks",
            {"t": ["2022-W01", "2022-W03", "2022-W05", "2022-W08"]},
            {},
            [[0, 1], [2, 3], [4, 5], [7, 8]],
            {Code.UNEVEN_ROWS},
        ),
    ],
)
def test_the_interval_of_each_row(heading, table, flags, spans, codes):
    data = read(heading, table, **flags)
    assert (data.intervals().tolist(), doubts(data)) == (spans, codes)


@settings(max_examples=60)
@given(
    st.lists(st.integers(1, 40), min_size=2, max_size=8),
    st.sampled_from([None, "previous", 1, 7, "1 month"]),
    st.sampled_from(["start", "end"]),
    st.sampled_from([None, "zero"]),
    st.booleans(),
)
def test_intervals_never_overlap(gaps, interval, labels, absent, is_dated):
    days = 100 + np.cumsum(gaps)
    times = [datetime.date(2020, 1, 1) + datetime.timedelta(int(day)) for day in days] if is_dated else days
    try:
        spans = read("time days", {"t": times}, interval=interval, labels=labels, absent=absent).intervals()
    except InputError:
        assert interval in (7, "1 month") or (absent and (interval == "previous" or not is_dated))
        return
    assert (spans[:, 0] < spans[:, 1]).all()
    assert (spans[:-1, 1] <= spans[1:, 0]).all()
    assert not (absent or interval == "previous") or (spans[:-1, 1] == spans[1:, 0]).all()


def test_a_length_that_would_overlap_is_refused():
    with pytest.raises(InputError, match="would count the same time"):
        fitted("sir_nb", "weekdays", interval="1 week")
    with pytest.raises(InputError, match="write --intervals profile"):
        fitted("sir_nb", "weekdays", interval="profile")


def test_the_row_before_may_be_one_that_a_range_leaves_out():
    data = read("time days", FAULTS / "weekdays.csv", {"date": "2021-09-13:"}, interval="previous")
    assert data.intervals()[:2].tolist() == [[0, 3], [3, 4]]


@pytest.mark.parametrize("time", [None, "year,month"])
def test_year_and_month(time):
    fit = fitted("flat_months", "year_month", time=time, forecast="2021-02-28")
    assert values(fit) == pytest.approx([300 * 36 * 30.4375 / 1096])  # a model's month is a twelfth of 365.25 days
    assert list(map(str, fit.forecasts[0].dates)) == ["2021-01-31", "2021-02-28"]
    assert fit.forecasts[0].value == pytest.approx(np.array([31, 28]) * 10800 / 1096)


def test_dashes_and_absent_rows_can_mean_no_cases(command):
    assert doubts(fitted("flat_days", "dash")) == {Code.DASH_MAY_BE_ZERO}
    found = command(
        "analyse", str(FAULTS / "flat_days.epi"), "--data", str(FAULTS / "dash.csv"), "--zero", "-", "--json"
    ).json
    assert found["fit"]["parameters"]["lam"]["estimate"] == pytest.approx(10 / 112)
    subject, sparse = model(f"time days; {FLAT}"), pd.DataFrame({"week": [1, 2, 5, 10], "cases": [1, 2, 3, 1]})
    assert "Rows are absent in 2 gaps" in " ".join(endemia.fit(subject, sparse).data.notes)
    fit = endemia.fit(subject, sparse, absent="zero")
    assert (values(fit), len(fit.data.times), doubts(fit)) == (pytest.approx([0.1]), 10, set())
    assert values(endemia.fit(subject, sparse.replace(3, np.nan), zero="empty")) == pytest.approx([4 / 28], rel=1e-4)


def test_absent_rows_reach_the_ends_of_a_chosen_range():
    table = {"day": [1, 2, 3, 4, 5, 6, 3, 4], "place": [*"aaaaaabb"]}
    assert read("time days", table, {"place": "b", "day": "2:9"}, absent="zero").measured[0].tolist() == [0, 5, 5, 0, 0]


def daily_and_weekly():
    days = np.arange(1.0, 29)
    return pd.DataFrame(
        {"day": days, "cases": 3 * (days - 0.5), "deaths": np.where(days % 7, np.nan, 14 * (days - 3.5))}
    )


@pytest.mark.parametrize("words", ["interval 1 week", ", interval previous-value"])
def test_each_series_has_its_own_intervals(words):
    assert doubts(endemia.fit(model(TWO.format("", "")), daily_and_weekly(), starts=1)) == {Code.SPARSE_SERIES}
    fit = endemia.fit(
        model(TWO.format("", words)), daily_and_weekly(), starts=1, forecast=35, intervals="bootstrap", draws=50
    )
    assert values(fit) == pytest.approx([3, 2])
    assert fit.parameters["b"].interval == pytest.approx((2, 2), abs=0.01)
    assert [part.value.sum() for part in fit.forecasts] == pytest.approx([3 * 220.5, 2 * 220.5])
    assert fit.to_dict()["data"]["series"][1]["intervals"][13] == [7, 14]
    assert pickle.loads(pickle.dumps(fit)).to_dict() == fit.to_dict()


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_total_of_the_counts_leaves_out_what_they_leave_out(family):
    subject = model("time days; " + FLAT.replace("cases ~ poisson(new)", f"total(cases) ~ {family}(total(new))"))
    fit = endemia.fit(subject, pd.DataFrame({"day": [1, 2, 3, 7, 8, 9], "cases": 4}), forecast=11)
    assert values(fit) == pytest.approx([4])
    assert fit.forecasts[0].value == pytest.approx([28, 32] if family == "normal" else [4, 4])


def test_a_running_total_whose_labels_start_its_weeks():
    subject = model("time days; param a = 1; state C = 0; -> C : a * t as new; observe n ~ poisson(total(new))")
    table = pd.DataFrame({"day": [0, 7, 14, 21], "n": np.array([7, 14, 21, 28]) ** 2})
    fit = endemia.fit(subject, table, estimate="a", labels="start", forecast=28)
    assert (*values(fit), *fit.forecasts[0].value) == pytest.approx((2, 35**2 - 28**2))


def test_prevalence_stays_at_its_own_time():
    subject = model("time days; " + FLAT + "; observe held ~ normal(C, 1)")
    table = pd.DataFrame({"day": [0, 1, 3], "cases": [2, 2, 2], "held": [0, 2, 6]})
    fit = endemia.fit(subject, table, labels="start", interval=1)
    np.testing.assert_allclose([band.value for band in fit.expected()], [[2, 2, 2], [0, 2, 6]], rtol=1e-5)
    assert np.isnan(endemia.fit(subject, table, labels="start", absent="zero").data.measured[1][2])
    assert doubts(endemia.fit(subject, table, observe={"held": "C"}, labels="start")) == {Code.CHOICE_NOT_USED}


def test_settings_in_a_model_survive_text_the_builder_and_sbml(tmp_path):
    subject = model(
        TWO.format('zero "-" absent zero', ", interval 2 weeks, labels end")
        + '; data "a.xlsx" where "town=St Ives" sheet "Weekly counts", time "Date (end)", decimal ",", dates dmy, '
        "time-unit day, labels start"
    )
    assert subject.observations[1].reading == (("interval", "2 weeks"), ("labels", "end"))
    assert endemia.parse(endemia.to_text(subject)) == subject
    builder = endemia.Builder(time="days")
    builder.flow(None, builder.state("D", 0), 1, name="dead")
    builder.observe("deaths", "dead", interval="2 weeks", labels="end")
    builder.data(
        "a.xlsx",
        {"town": "St Ives"},
        sheet="Weekly counts",
        time="Date (end)",
        decimal=",",
        dates="dmy",
        time_unit="days",
        labels="start",
    )
    built = builder.build()
    assert (built.reading, built.where, built.observations[0].reading) == (
        subject.reading,
        subject.where,
        subject.observations[1].reading,
    )
    endemia.convert(subject, tmp_path / "a.xml")
    back = endemia.load(tmp_path / "a.xml")
    assert [line.reading for line in back.observations] == [line.reading for line in subject.observations]
    assert (back.data, back.reading) == (None, subject.reading[1:])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("observe n ~ poisson(new) label start", "Did you mean 'labels'"),
        ("observe n ~ poisson(new) labels first", "cannot use labels first"),
        ("observe n ~ poisson(new) weeks iso", "put it on the data line"),
        ("observe n ~ poisson(new) interval 0", "positive length"),
        ("observe n ~ poisson(new) interval", "needs a value"),
        ("data labels start labels end", "given twice"),
        ("data cases.csv", "Write it like"),
    ],
)
def test_a_wrong_setting_is_refused_at_its_line(line, message):
    with pytest.raises(InputError, match=rf"(?s)<text>:6:.*{message}"):
        model(f"{FLAT}; {line}")


def test_a_saved_fit_reads_the_next_table_in_the_same_way(command, tmp_path):
    annual, table = str(FAULTS / "annual.epi"), str(FAULTS / "annual.csv")
    command("fit", annual, table, "--labels", "start", "--save", "a.epi", "--save-end", "b.epi")
    found = command("fit", "a.epi", table, "--versus", annual, "--json").json
    assert [rank["difference"] for rank in found["ranking"]] == pytest.approx([0, 0], abs=1e-6)
    assert (found["data"]["intervals"][0], found["diagnostics"]) == ([1963, 1964], [])
    later = endemia.fit(
        endemia.load(tmp_path / "b.epi"), pd.DataFrame({"year": [1973, 1974], "cases": 50}), estimate="after"
    )
    assert values(later) == pytest.approx([50])


def test_strata_and_stages_are_counted_over_the_same_intervals():
    subject = endemia.load(FAULTS / "eig-erlang.epi")
    fit = endemia.fit(subject, FAULTS / "eig-erlang.csv", starts=1, labels="start")
    run = endemia.simulate(fit.model, np.arange(1, 12))
    np.testing.assert_allclose(fit.expected()[0].value, -np.diff(run["S[a]"] + run["S[b]"]), rtol=1e-7)


def test_letter_case_in_a_filter():
    fit = fitted("sird", "where_case", observe={"cases": "I"}, estimate="beta", where={"region": "North"})
    assert (len(fit.data.times), values(fit)) == (7, pytest.approx([0.631], abs=5e-4))
    assert read("time days", {"day": [1, 1, 2, 2], "type": [*"aAaA"]}, {"type": "a"}).table.lines == (2, 4)


@pytest.mark.parametrize(
    ("index", "ends"),
    [
        (pd.period_range("2021-09-06", periods=3, freq="W"), [7, 14, 21]),
        (pd.period_range("2021-01", periods=3, freq="M"), [31, 59, 90]),
        (pd.period_range("2020", periods=3, freq="Y"), [366, 731, 1096]),
        (pd.period_range("2021-09-06", periods=3, freq="D"), [1, 2, 3]),
        (pd.to_timedelta([36, 72, 108], "h"), [1.5, 3, 4.5]),
    ],
)
def test_a_pandas_index_of_periods_or_durations_is_the_time(index, ends):
    data = read("time days", pd.DataFrame({"day": [5, 6, 7], "cases": 5}, index=index))
    assert data.intervals().tolist() == [list(pair) for pair in zip([0, *ends], ends, strict=False)]


def test_a_series_takes_choices_and_the_unit_of_its_header(tmp_path):
    (tmp_path / "a.csv").write_text("id,town,week,u\n9,York,0,0\n8,York,2,14\n7,Hull,0,0\n6,Hull,2,28\n")
    calls = [
        f'series("{(tmp_path / "a.csv").as_posix()}", "u", "time=week", "town={town}")' for town in ("York", "Hull")
    ]
    subject = model(f"time days; state x = 0, y = 0; -> x : {calls[0]}; -> y : {calls[1]}")
    run = endemia.simulate(endemia.parse(endemia.to_text(subject)), [10])
    assert (run["x"][0], run["y"][0]) == pytest.approx((50, 100))


@needs_data
def test_a_season_of_ilinet():
    subject = model("time weeks; " + FLAT.replace("cases", "ILITOTAL"))
    fit = endemia.fit(
        subject, public("surveillance") / "as-published/ILINet.csv", where={"YEAR,WEEK": "2013-W40:2014-W06"}
    )
    assert (len(fit.data.times), str(fit.data.dates[0]), str(fit.data.dates[-1])) == (19, "2013-10-05", "2014-02-08")


@needs_data
def test_the_weeks_that_the_rki_leaves_out():
    subject, file = (
        model("time weeks; " + FLAT.replace("cases", "Fallzahl")),
        public("surveillance") / "as-published/IfSG_Influenzafaelle.tsv",
    )
    where = {"Region": "Bremen", "Altersgruppe": "00+", "Meldewoche": "2021-W01:2022-W52"}
    assert doubts(endemia.fit(subject, file, where=where)) == {Code.UNEVEN_ROWS}
    frame = pd.read_csv(file, sep="\t").query(
        "Region == 'Bremen' and Altersgruppe == '00+' and '2021' < Meldewoche < '2023'"
    )
    assert values(endemia.fit(subject, file, where=where, absent="zero")) == pytest.approx(
        [frame["Fallzahl"].sum() / 104]
    )


def test_a_model_in_steps_counts_whole_steps():
    subject = model("time days; param a = 1; state C = 0; next C = C + (a as new); observe cases ~ poisson(new)")
    table = pd.DataFrame({"week": [0, 1, 2], "cases": 21})
    assert values(endemia.fit(subject, table, estimate="a", labels="start")) == pytest.approx([3], rel=1e-4)
    with pytest.raises(InputError, match="moves in steps"):
        endemia.fit(subject, table, estimate="a", labels="start", interval=1.5)


def test_the_explorer_draws_the_same_intervals():
    subject, overlay = read_overlay(model(f"time days; {FLAT}"), FAULTS / "weekdays.csv", interval="previous")
    assert overlay.beside(subject)[0].expected[:7] == pytest.approx([1, 1, 1, 1, 1, 3, 1])
