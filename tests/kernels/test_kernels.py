import math

import numpy as np
import pytest
from helpers import by_scipy, model

import endemia
from endemia.ir.graph import TIME, node
from endemia.kernels import taylor_series
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.jit import Builder, MachineCode
from endemia.kernels.lanes import Lanes, kernel_for
from endemia.kernels.problem import ORDER, Slot, Status
from endemia.model.system import system_of
from endemia.systems.integration.program import whole_program

EVERY_OPERATION = (
    "param a = 0.7; state x = 1, y = 0.5, z = 2;"
    "-> x : sin(y + t) + cos(x * y) + 2; x -> y : x^a / (1 + z^2); y -> z : sqrt(y) * (1 - exp(-y));"
    "z -> : log(1 + z) * exp(-x / 9) * max(z, 0.3) + z^(1 + y / 50) / 10 as gone"
)


@pytest.fixture(params=["unrolled", "looped"])
def code_shape(request, monkeypatch):
    monkeypatch.setattr(taylor_series, "_MAX_UNROLLED", 10**9 if request.param == "unrolled" else 0)
    kernel_for.cache_clear()
    yield
    kernel_for.cache_clear()


def started(subject, times, lanes=1):
    system = system_of(subject)
    memory = Lanes(whole_program(subject).problem, np.asarray(times, dtype=float), lanes)
    memory.begin(0, system.start_state[:, None], system.parameter_values[:, None], 1e-12, 1.0)
    memory.aim(times[-1])
    return memory


@pytest.mark.usefixtures("code_shape")
def test_every_recurrence_agrees_with_scipy():
    subject, times = model(EVERY_OPERATION), np.linspace(0, 10, 41)
    run = endemia.simulate(subject, times, rtol=1e-12)
    assert run.methods == ("Taylor series",)
    np.testing.assert_allclose(run.states, by_scipy(subject, times, rtol=1e-13), rtol=2e-10)


@pytest.mark.usefixtures("code_shape")
def test_the_series_of_a_known_solution():
    memory = started(model("state x = 1; -> x : x^2"), [0.5])
    memory.slots[Slot.SCALE] = 0.1
    memory.advance(1)
    np.testing.assert_allclose(memory.series[0, 1:, 0], 0.1 ** np.arange(1, ORDER + 1), rtol=1e-14)


def test_halving_the_step_shows_the_order():
    def error(step):
        memory = started(model("state x = 1; -> x : x"), [24.0])
        memory.slots[Slot.TOLERANCE] = 1e30
        for stop in np.arange(step, 24.1, step):
            memory.aim(stop)
            memory.advance(100)
        return abs(memory.states[0, 0] / math.exp(24) - 1)

    # Per step, the relative error is about exp(-h) h^17/17!, and there are 24/h steps.
    assert math.log2(error(3) * math.exp(3 * 17 / 18) / (error(1.5) * math.exp(1.5 * 17 / 18))) == pytest.approx(
        ORDER, abs=0.1
    )


@pytest.mark.parametrize("lanes", [2, 3, 8])
def test_each_lane_gives_its_own_single_run(lanes):
    subject, times = model(EVERY_OPERATION), np.linspace(0, 10, 21)
    values = np.linspace(0.2, 1.5, lanes)
    memory = started(subject, times, lanes)
    memory.parameters[0] = values
    memory.advance(10**5)
    for lane, value in enumerate(values):
        run = endemia.simulate(subject.with_values(a=value), times, rtol=1e-11)
        np.testing.assert_allclose(memory.outputs[lane], np.vstack([run.states, run.solution.counts]), rtol=1e-10)


def test_a_lane_that_fails_does_not_spoil_its_neighbours():
    memory = started(model("param a = 1; state x = 1; -> x : a * x^2"), [2.0], lanes=4)
    memory.parameters[0] = [-1, 1, np.nan, 0.25]
    memory.advance(10**5)
    assert (memory.slots[Slot.STATUS] == Status.ARRIVED).tolist() == [True, False, False, True]
    np.testing.assert_allclose(memory.outputs[:, 0, 0], [1 / 3, np.nan, np.nan, 2], rtol=1e-11)


@pytest.mark.parametrize("lanes", [2, 4, 8])
@pytest.mark.parametrize("function", ["exp", "expm1", "log", "sin", "cos"])
def test_functions_across_the_lanes_are_right_to_the_last_places(function, lanes):
    random, code = np.random.default_rng(0), Builder(lanes)
    edges = [0, np.inf, -np.inf, np.nan, 5e-324, 709.78, 709.79, -745]
    sizes, turns = np.exp(random.uniform(-745, 709, 8000)), np.arange(1, 8001) * 131 * np.pi / 2
    points = np.concatenate([random.uniform(-750, 750, 8000), random.uniform(-2, 2, 8000), sizes, -sizes, turns, edges])
    given, results = code.memory_argument(), code.memory_argument()
    for at in code.counting(0, len(points) // lanes):
        emit_values(code, [part := node(function, TIME)], values := {TIME: given[at]})
        results[at] = values[part]
    MachineCode(code).call(points.ctypes.data, (found := np.empty_like(points)).ctypes.data)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, getattr(np, function)(points), rtol=7e-16, atol=5e-324)
