"""A model's right-hand side and Jacobian as the plain functions that other ODE solvers take."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.errors import InputError
from endemia.ir.derivatives import jacobian
from endemia.kernels.pointwise import Pointwise, pointwise
from endemia.model.definition import Model
from endemia.prose import listed
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.forcing import require_covered


@dataclass(frozen=True, repr=False, eq=False)
class Equations:
    """dy/dt = f(t, y), from `y0` at `t0`. Later stages of an Erlang sojourn in E are named `E#1`, `E#2` and so on."""

    model: Model

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(state.name for state in dynamics_of(self.model).states)

    @property
    def t0(self) -> float:
        return dynamics_of(self.model).setting().time

    @property
    def y0(self) -> Array:
        return dynamics_of(self.model).setting().state.copy()

    def f(self, t: float, y: ArrayLike) -> Array:
        """The right-hand side dy/dt, in the shape of `y`.

        Args:
            t: The time, on the model's clock.
            y: A row for each of `names`: one state, or a column for each of several.
        """
        return self._at(self._derivatives, t, y).T

    def jacobian(self, t: float, y: ArrayLike) -> Array:
        """The exact Jacobian: entry [i, j] is df_i/dy_j. Several states give a matrix each, along the first axis.

        Args:
            t: The time, on the model's clock.
            y: A row for each of `names`: one state, or a column for each of several.
        """
        entries = self._at(self._jacobian, t, y)
        return entries.reshape(*entries.shape[:-1], len(self.names), len(self.names))

    def states(self, y: ArrayLike) -> dict[str, Array]:
        """The model's own states in a solution, with the stages of each Erlang sojourn added up.

        Args:
            y: A row for each of `names`, such as the `y` of what `solve_ivp` returns.
        """
        return dict(zip(self.model.state_names, dynamics_of(self.model).folded(self._checked(y)), strict=True))

    @cached_property
    def _derivatives(self) -> Pointwise:
        dynamics = dynamics_of(self.model)
        return pointwise(dynamics.derivatives, tuple(dynamics.states), dynamics.parameters)

    @cached_property
    def _jacobian(self) -> Pointwise:
        dynamics = dynamics_of(self.model)
        return pointwise(jacobian(dynamics.derivatives, dynamics.states), tuple(dynamics.states), dynamics.parameters)

    def _at(self, function: Pointwise, t: float, y: ArrayLike) -> Array:
        states = self._checked(y)
        if self.model.series:
            require_covered(self.model, t, t)
        return function(t, states.T, dynamics_of(self.model).setting().parameters)

    def _checked(self, y: ArrayLike) -> Array:
        states = np.asarray(y, dtype=float)
        if states.ndim not in (1, 2) or len(states) != len(self.names):
            message = f"y has the shape {states.shape}, but there are {len(self.names)} states"
            hint = "Give a row for each of .names. The time comes first: odeint needs tfirst=True."
            raise InputError("E021", message, hint)
        return states

    def __reduce__(self) -> tuple[Any, ...]:
        return Equations, (self.model,)

    def __repr__(self) -> str:
        return f"<Equations in {listed(self.names)}: f(t, y), jacobian(t, y), t0, y0>"


def for_scipy(model: Model) -> Equations:
    """The right-hand side and its Jacobian, as `scipy.integrate.solve_ivp` takes them.

    Args:
        model: Ordinary differential equations. A map, or a model with events, delays, fixed sojourn times, or
            continuous age or space, is refused with the reason.

    Returns:
        Equations: The functions `f(t, y)` and `jacobian(t, y)`, the initial conditions `t0` and `y0`, and the `names`
        of the rows. Both are compiled, and the Jacobian is exact, by automatic differentiation.

    Example:
        >>> from scipy.integrate import solve_ivp
        >>> ode = endemia.for_scipy(endemia.load("sir"))
        >>> solution = solve_ivp(ode.f, (ode.t0, 100), ode.y0, method="LSODA", jac=ode.jacobian)
        >>> list(ode.states(solution.y))
        ['S', 'I', 'R']
    """
    if obstacle := _obstacle(model):
        message = f"this model cannot be written as dy/dt = f(t, y), because {obstacle}"
        raise InputError("E020", message, "Run it with endemia.simulate.")
    return Equations(model)


def _obstacle(model: Model) -> str | None:
    if model.continuum is not None:
        return "its states vary over age or space"
    if model.is_discrete:
        return "it moves in steps"
    if model.events:
        return "events make it jump"
    dynamics = dynamics_of(model)
    if dynamics.delays or dynamics.fixed_sojourns:
        return "a delay or a fixed stay makes it depend on its past"
    if dynamics.system.sojourn_times and model.histories:
        return "a history places people within a stay"
    return None
