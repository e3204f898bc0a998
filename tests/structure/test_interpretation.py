"""Models that are easy to misread, with what their authors meant."""

import math

import numpy as np
import pytest
from helpers import CLOSED_SIR, FAULTS, changes, fixture_model, model
from scipy.integrate import solve_ivp

import endemia
from endemia.diagnostics import Code


def fault(name, *lines):
    return endemia.parse("\n".join([(FAULTS / f"{name}.epi").read_text("utf-8"), *lines]))


def moves(subject):
    return {flow.arrow for flow in subject.flows if flow.source and flow.target}


def codes(result):
    return {warning.code for warning in result.warnings}


def roles(subject):
    return {one.states[0]: one.role for one in endemia.interpret(subject).populations}


@pytest.mark.parametrize(
    ("name", "values", "infected", "expected"),
    [
        ("carrier_min", {}, "I C", 4.8203427),
        ("mseir", {"b": 0.0125}, "E I", 11.530145),
        ("mseir", {}, "E I", 11.518518),
        ("busenberg", {}, "I", 4 / 3),
        ("ecoepi", {}, "I", 1.1947686),
        ("ex_10_13", {}, "y", 63.291139),
        ("seasonal_sis", {}, "i", 2.5),
    ],
)
def test_r0_is_the_authors(name, values, infected, expected):
    found = endemia.r0(fault(name).with_values(**values))
    assert (found.infected, found.value) == (tuple(infected.split()), pytest.approx(expected, rel=1e-7))


def test_a_share_that_depends_on_the_state_is_paired():
    assert moves(fault("carrier_min")) == {"S -> I", "I -> C", "I -> R", "C -> R"}


def test_a_named_term_is_paired():
    subject = fault("named_term")
    assert [flow.label for flow in endemia.interpret(subject).new_infections] == ["inf (S -> I)"]
    (point,) = endemia.equilibria(subject).endemic
    force = 8 * (point.state["I"] + 0.16 * point.state["C"])
    assert point.ages[0].of_the_infected == pytest.approx(1 / (force + 0.02))


@pytest.mark.parametrize(
    "sides",
    [
        ("(1 - q) * g * I", "q * g * I"),
        ("g * I - q * g * I", "I * q * g"),
        ("(I - q * I) * g", "g * I * S / (1 + S)"),
        ("g * I / (1 + S)", "g * q * I"),
    ],
)
def test_spelling_does_not_change_the_flows(sides):
    subject = model(
        "param b = 2, g = 1, mu = 0.1; state S = 0.9, I = 0.1, R = 0, C = 0; let q = S / (1 + S);"
        f"S' = mu - (b * (I + C) + mu) * S; I' = b * S * I + C * S * b - (g + mu) * I; R' = {sides[0]} - mu * R;"
        f"C' = {sides[1]} - mu * C"
    )
    assert moves(subject) == {"S -> I", "I -> R", "I -> C"}
    assert endemia.r0(subject).value == pytest.approx(2 / 1.1 * (1 + 0.5 / 0.1))
    assert changes(subject, [1, 2, 3, 4]) == pytest.approx([-12, 9.8, 0.7, 0.6])


def test_two_sexes_are_both_hosts(command):
    found = command("analyse", FAULTS / "two_sex_sis.epi", "--json").json
    endemic = found["equilibria"][-1]
    assert (found["r0"]["herd_immunity"], found["warnings"]) == (pytest.approx(0.5), [])
    assert found["r0"]["herd_immunities"] == pytest.approx({"Sf": 0.75, "Sm": 0.75})
    assert endemic["hosts"] == pytest.approx({"infectious": 975, "prevalence": 0.4875, "incidence": 975})
    assert endemic["populations"]["Sm"]["prevalence"] == pytest.approx(0.375)


def test_roles_can_be_declared():
    subject = fault("two_sex_sis", "vectors Im")
    assert (roles(subject), endemia.r0(subject).herd_immunity) == ({"Sf": "host", "Sm": "vector"}, pytest.approx(0.75))
    assert endemia.interpret(subject).declared == ("vectors",)
    assert endemia.parse(endemia.to_text(subject)) == subject
    with pytest.raises(endemia.InputError, match="both as hosts and as vectors"):
        endemia.r0(fault("two_sex_sis", "vectors Im", "hosts Sm"))


def test_mosquitoes_are_the_vectors_of_birds_and_people():
    assert roles(fault("wnv_bowman")) == {"Mu": "vector", "Bu": "host", "S": "host"}
    assert Code.DEAD_END_HOST in codes(endemia.interpret(fault("wnv_bowman")))
    people = fault("wnv_bowman", "hosts S").with_values(b=0.6)
    assert roles(people) == {"Mu": "vector", "Bu": "reservoir", "S": "host"}
    assert endemia.equilibria(people).endemic[-1].burden.infectious == pytest.approx(17.584, abs=5e-4)
    assert endemia.r0(people).herd_immunity is None


def test_infected_offspring_are_not_lessened_by_immunity():
    found = endemia.r0(fault("vertical"))
    assert found.herd_immunity == pytest.approx(1 - 0.5 * 0.1 * 0.2001 / (0.15**2 * 2))
    assert (found.vectors, codes(found)) == (("Iv",), {Code.INFECTED_BIRTHS})


@pytest.mark.parametrize("births", ["mu - q * mu * I", "mu * (1 - q * I)"])
def test_infected_births_in_equations_are_warned_of(births):
    found = endemia.r0(
        model(
            "param b = 2, g = 1, mu = 0.2, q = 0.5; state S = 0.9, I = 0.1, R = 0; R' = g * I - mu * R;"
            f"S' = {births} - b * S * I - mu * S; I' = b * S * I + q * mu * I - (g + mu) * I"
        )
    )
    assert (found.value, found.herd_immunity) == pytest.approx((2.1 / 1.2, 1 - 1.1 / 2))
    assert codes(found) == {Code.INFECTED_BIRTHS}


def test_infections_that_infect_nobody_are_cases_unless_declared_otherwise():
    found = endemia.analyse(fault("traced"))
    assert (found.outbreak.attack_rate, codes(found)) == (pytest.approx(0.7134, abs=1e-4), {Code.UNCERTAIN_CASES})
    text = endemia.to_text(fault("traced")).replace(
        "(1 - q) * beta * S * I / 10000", "(1 - q) * beta * S * I / 1e4 as n"
    )
    declared = endemia.analyse(endemia.parse(text + "cases n"))
    assert (declared.outbreak.attack_rate, declared.warnings) == (pytest.approx(0.7 * found.outbreak.attack_rate), ())


def test_proportions_of_a_growing_population_go_where_a_run_does():
    subject = fault("busenberg")
    found, (point,) = endemia.r0(subject), endemia.equilibria(subject).endemic
    assert (found.in_proportions, found.formula_text, codes(found)) == (
        True,
        "lam / (b + c + eps)",
        {Code.IN_PROPORTIONS},
    )
    end = endemia.simulate(subject, [600]).states[:, 0]
    assert list(point.state.values()) == pytest.approx(end / end.sum(), rel=1e-8)


def test_a_growing_population_with_seasons_strata_and_stages():
    subject = model(
        "group g = a, b; param b = 0.05, d = 0.02, beta = 0.6; state S[g] = [900, 90], I[g] = 5, R[g] = 0;"
        "let N[g] = S + I + R; -> S : b * N; S, I, R -> : per capita d; I -> R : after erlang(2, 4);"
        "S -> I : beta * (1 + 0.3 * cos(t)) * S * I / N; move between g : per capita 0.1"
    )
    steady = endemia.parse(endemia.to_text(subject).replace("d = 0.02", "d = 0.05"))
    assert endemia.r0(subject).in_proportions
    assert endemia.r0(subject).value == pytest.approx(endemia.r0(steady).value, rel=1e-7)


def test_r0_on_a_disease_free_limit_cycle_is_the_mean_over_it():
    def rates(_, y):
        eaten = y[0] * y[1] / (0.3 + y[0])
        return [2 * y[0] * (1 - y[0]) - eaten, eaten - 0.3 * y[1], y[1]]

    run = solve_ivp(rates, (0, 300), [0.5, 0.55, 0], "DOP853", events=lambda _, y: y[0] - 0.3, rtol=1e-11, atol=1e-14)
    (first, last), (before, after) = run.t_events[0][[-3, -1]], run.y_events[0][[-3, -1], 2]
    found = endemia.r0(fault("ecoepi"))
    assert (found.cycle_length, found.value) == pytest.approx(
        (last - first, 1.5 * (after - before) / (last - first) / 0.8)
    )
    assert found.elasticities["beta"] == pytest.approx(1, abs=1e-5)
    assert roles(fault("ecoepi")) == {"N": "bystander", "S": "host"}


@pytest.mark.parametrize(
    "lines",
    [
        "state I = 0.1; I' = b * I * (1 - I) - g * I",
        "state I = 100, R = 0; I' = b * I * (1000 - I - R) / 1000 - g * I; R' = g * I - 1e9 * R",
        "state I = 100, N = 500; I' = b * I * (N - I) / 1000 - g * I; N' = N * (1 - N / 1000)",
    ],
)
def test_prevalence_is_a_share_of_the_implied_total(lines):
    subject = model(f"param b = 0.6, g = 0.2; {lines}")
    assert (endemia.r0(subject).infected, endemia.r0(subject).value) == (("I",), pytest.approx(3))
    assert endemia.equilibria(subject).endemic[-1].burden.prevalence == pytest.approx(2 / 3)


def test_those_immune_from_birth_count_in_the_population():
    subject = model(
        "param p = 0.5, mu = 0.1; state S = 0.4, I = 0.1, V = 0.5; -> S : (1 - p) * mu; -> V : p * mu;"
        "S -> I : 4 * S * I; I -> S : per capita 0.9; S, I, V -> : per capita mu"
    )
    assert endemia.equilibria(subject).endemic[0].burden.prevalence == pytest.approx(0.25)


def test_no_number_is_given_when_the_declared_infected_leave_a_state_out():
    found = endemia.r0(endemia.load("seir", infected=["I"]))
    assert (found.status, found.value, codes(found)) == ("undefined", None, {Code.FAILED_CHECK})
    assert "passes through E" in found.reason


def test_an_absent_predator_that_could_invade_is_warned_of():
    subject = model(
        "param a = 0.01; state S = 50, I = 5, P = 0; S' = S * (1 - S / 100) - 0.02 * S * I - a * S * P;"
        "I' = 0.02 * S * I - 0.4 * I; P' = 0.5 * a * S * P - 0.3 * P"
    )
    assert (endemia.r0(subject).value, Code.INVADABLE in codes(endemia.r0(subject))) == (pytest.approx(5), True)
    assert endemia.r0(subject.with_values(P=5)).value == pytest.approx(3)


def test_the_summary_says_what_was_declared():
    summary = endemia.analyse(model(CLOSED_SIR + "; infected I")).summary()
    assert "Infected states: I (declared). New infections: cases (S -> I) (inferred)." in summary


def test_the_growth_of_a_share_is_that_of_a_run():
    subject = fault("busenberg").with_values(I=1e-9)
    run = endemia.simulate(subject, [10, 20])
    shares = run["I"] / run["N"]
    assert math.log(shares[1] / shares[0]) / 10 == pytest.approx(endemia.r0(subject).growth_rate, rel=1e-6)
    assert np.isclose(endemia.r0(subject).herd_immunity, 0.25)


def test_a_prevalence_without_the_recovered_is_warned_of():
    text = "param b = 3, mu = 0.1; state S = 0.9, I = 0.1; S' = mu - b * S * I - mu * S; I' = b * S * I - (1 + mu) * I"
    assert codes(endemia.sweep(model(text), {"b": [3, 4]}, outputs=["prevalence"])) == {Code.RECOVERED_UNLISTED}
    assert Code.RECOVERED_UNLISTED in codes(endemia.compare(model(text), {"less": {"b": 2}}, 1))
    assert not endemia.interpret(model(text + "; hosts S")).prevalence_warnings
    assert not endemia.interpret(endemia.load("si-fatal")).prevalence_warnings


@pytest.mark.parametrize(
    ("subject", "cause"),
    [
        (fault("ecoepi", "hosts N"), "never infected"),
        (model(CLOSED_SIR + "; at 3: S -> I : 5 as seeded; cases cases, seeded"), "the event's move 'seeded'"),
    ],
)
def test_a_declaration_that_would_count_nothing_is_refused(subject, cause):
    with pytest.raises(endemia.InputError, match=cause):
        endemia.interpret(subject)


@pytest.mark.parametrize("recovered", ["; state R = 0; R' = g * I - mu * R", ""])
@pytest.mark.parametrize("births", ["20", "0.03 * N"])
def test_a_total_with_its_own_equation_is_the_denominator(recovered, births):
    text = (
        f"param mu = 0.02, beta = 0.5, g = 0.1, a = 0.05; state S = 990, I = 10, N = 1000; let B = {births};"
        f"S' = B - beta * S * I / N - mu * S; I' = beta * S * I / N - (g + mu + a) * I; N' = B - mu * N - a * I"
    )
    subject = model(text + recovered)
    end = endemia.simulate(subject, [3000])
    assert (roles(subject), endemia.interpret(subject).prevalence_warnings) == ({"S": "host", "N": "tally"}, ())
    assert endemia.equilibria(subject).endemic[-1].burden.prevalence == pytest.approx((end["I"] / end["N"])[0])


@pytest.mark.parametrize("room", ["1 - n - L", "(1 - n) - L", "2 - 1 - 1 * n - L"])
def test_the_size_of_a_risk_group_can_be_a_difference(room):
    subject = model(
        "param n = 0.2; state H = 1e-5, L = 1e-3; H' = (10 * H + 0.1 * L) * (n - H) - H;"
        f"L' = (0.1 * H + L) * ({room}) - L"
    )
    assert endemia.r0(subject).value == pytest.approx(np.linalg.eigvals([[2, 0.02], [0.08, 0.8]]).max())
    (point,) = endemia.equilibria(subject).endemic
    assert point.burden.prevalence == pytest.approx(sum(point.state.values()))


def test_groups_in_fractions_of_themselves_are_pooled_with_a_warning():
    assert Code.UNWEIGHTED_FRACTIONS in codes(endemia.analyse(endemia.load("multigroup")))


def test_those_who_start_isolated_are_returned_to_the_susceptible():
    assert endemia.r0(fault("traced").with_values(S=7000, Q=2990)).value == pytest.approx(0.7 * 0.5 / 0.2)


def test_being_eaten_is_a_death():
    subject = model(
        "param a = 0.02; state S = 60, I = 1, P = 2; S' = 10 - 0.1 * S - 0.02 * S * I - a * S * P;"
        "I' = 0.02 * S * I - 0.3 * I - 3 * a * I * P; P' = 0.3 * a * (S + 3 * I) * P - 0.4 * P"
    )
    point = next(point for point in endemia.equilibria(subject).endemic if point.state["P"])
    assert point.ages[0].ignoring_death == pytest.approx(1 / (0.02 * point.state["I"]))


def test_a_flow_that_is_only_rounding_error_breaks_no_total():
    subject = model(
        "param beta = 0.8, g = 0.1, b = 0.05, p = 0.02; state S = 99, I = 1, R = 0;"
        "next R = (1 - b) * R + g * I + p * S;"
        "next S = (1 - p) * S - beta * S * I / 100 + b * (I + R); next I = beta * S * I / 100 + (1 - b - g) * I"
    )
    assert endemia.r0(subject).value == pytest.approx(0.8 / 0.15 * 0.05 / 0.07)


def test_those_vaccinated_before_the_start_count_in_the_population():
    subject = model("state S = 400, I = 100, V = 500; S -> I : 4 * S * I / (S + I + V); I -> S : I")
    assert endemia.equilibria(subject).endemic[0].burden.prevalence == pytest.approx(0.25)


def test_the_recovered_can_be_implied_by_their_waning():
    subject = model("state S = 990, I = 10; S' = -S * I / 2000 + 0.02 * (1000 - S - I); I' = S * I / 2000 - 0.1 * I")
    assert endemia.equilibria(subject).endemic[0].burden.prevalence == pytest.approx(0.8 * 0.02 / 0.12)
    assert not endemia.interpret(subject).prevalence_warnings


def test_dilution_is_no_infection_and_its_shares_add_up_to_one():
    subject = model(
        "param b = 0.05, a = 0.2; state s = 0.99, i = 0.01, r = 0; s' = b - b * s - 0.9 * s * i + 0.05 * r + a * s * i;"
        "i' = 0.9 * s * i - (b + a + 0.1) * i + a * i^2; r' = 0.1 * i - (b + 0.05) * r + a * i * r"
    )
    (point,) = endemia.equilibria(subject).endemic
    assert (sum(point.state.values()), endemia.interpret(subject).warnings) == (pytest.approx(1), ())
    assert point.burden.incidence == pytest.approx(0.9 * point.state["s"] * point.state["i"])


def test_mating_is_no_infection():
    subject = model(
        "state S = 999, I = 1, A = 4000, Y = 200, F = 1000, V = 0, M = 1000;"
        "S -> I : 0.2 * V * S / 1000; I -> S : I / 7;"
        "-> A : 5 * (1 - A / 5000) * (F + V); A -> Y : 0.04 * A; A -> M : 0.04 * A; A, Y, F, V, M -> : per capita 0.1;"
        "Y -> F : 0.0007 * M * Y; F -> V : 0.2 * F * I / 1000"
    )
    found = endemia.r0(subject)
    assert (found.infected, found.value**2) == (("I", "V"), pytest.approx(0.04 * found.disease_free["F"] / 1000 * 70))


@pytest.mark.parametrize("crowding", ["0.06 * P^2 / H", "0.0001 * P^2"])
def test_larvae_that_are_taken_up_are_the_infection(crowding):
    subject = model(
        "state H = 700, P = 10, W = 10; H' = 0.7 * H * (1 - H / 700) - 0.02 * P * H / 700;"
        f"P' = 0.005 * W * H - 0.82 * P - {crowding}; W' = 10 * P - 10 * W - 0.005 * W * H"
    )
    found = endemia.r0(subject)
    assert (found.infected, found.value) == (("P", "W"), pytest.approx(10 / 0.82 * 3.5 / 13.5))


def test_hands_are_the_vectors_between_patients():
    subject = model(
        "param g = 0.1; state U = 19, C = 1, H = 5, D = 0; U' = g * 20 - 0.12 * U * D - g * U;"
        "C' = 0.12 * U * D - g * C;"
        "H' = -0.8 * H * C + 24 * D; D' = 0.8 * H * C - 24 * D"
    )
    assert (roles(subject), codes(endemia.interpret(subject))) == ({"U": "host", "H": "vector"}, {Code.UNCERTAIN_ROLE})


def test_pairs_and_second_infections_are_warned_of():
    pairs = model(
        "state X = 300, Y = 1, P = 350; X -> P : X^2 / (X + Y); P -> X : P;"
        "X -> Y : 0.5 * X * Y / (X + Y); Y -> X : Y / 9"
    )
    assert Code.PAIRS in codes(endemia.interpret(pairs))
    assert codes(endemia.interpret(fixture_model("reinfection"))) == {Code.UNCERTAIN_CASES}


def test_implied_susceptibles_have_not_died_out():
    subject = model("state I = 0.01, R = 0; I' = I * (1 - I - R) / 2 - 0.11 * I; R' = 0.1 * I - 0.01 * R")
    assert endemia.equilibria(subject)[0].died_out == ()


@pytest.mark.parametrize("line", ["new infections caught", "cases caught"])
def test_a_given_force_of_infection_has_hosts(line):
    subject = model(f"state X = 1000, Z = 0; X -> Z : 0.2 * X as caught; {line}")
    hosts = endemia.interpret(subject).hosts
    assert hosts.states == ("X", "Z")
    assert endemia.simulate(subject, [0, 3]).cases_in(hosts).sum() == pytest.approx(1000 * -math.expm1(-0.6))


def test_cases_under_a_given_force_by_age():
    subject = endemia.load("bernoulli-smallpox")
    force, mortality = subject.values["lambda"], 1 / subject.values["L0"]
    cases = endemia.simulate(subject, [0, 3]).cases_in(endemia.interpret(subject).hosts).sum()
    assert cases == pytest.approx(3 * force / (force + mortality), rel=1e-3)
