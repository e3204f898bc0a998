"""Named tolerances: what counts as rounding error, as equal, as at rest and as converged.

Each is relative, unless it says otherwise. One that a single method needs stays beside that method.
"""

from endemia.errors import InputError

# Rounding error.
ROUNDING = 1e-12  # what a formula of some thousand operations can lose, beside its terms or the whole population
NEGLIGIBLE = 1e-13  # beside the largest entry of a vector or matrix: what linear algebra leaves in place of a zero
EMPTY_STATE = 1e-14  # beside the whole population: what subtracting from it leaves in an empty compartment
SAME_TIME = 1e-14  # times that differ only in how they were added up
WHOLE_NUMBER = 1e-9  # absolute: a count, or a span divided by a step, that was meant to be whole

# Equality of numbers that were found in two ways.
LINEARITY = 1e-11  # doubling an input doubles a rate: looser than ROUNDING, since several evaluations are summed
EQUAL = 1e-9  # equal in theory, but each has been through a linear solver, an eigenvalue routine or a tight run
FORMULA_AGREES = 1e-8  # a closed form against the number that it stands for, which may be ill-conditioned
SAME_STATE = 1e-6  # two roots, or two points of a cycle: a double root is only known to about 1e-8

# Rest and stability.
AT_REST = 1e-11  # a net rate of change, beside the flows that make it up
DIED_OUT = 1e-9  # a population or an infection, beside what it was
AT_THRESHOLD = 1e-9  # absolute: a reproduction number this near to 1 decides nothing
LOCATED_THRESHOLD = 1e-6  # absolute: how near to 1 it must be at a threshold that a search has located
NO_GROWTH = 1e-8  # absolute: a population's growth rate, times its span of ages
NEUTRAL_MULTIPLIER = 1e-11  # absolute: an eigenvalue of a map this near to the unit circle decides nothing
REAL_EIGENVALUE = 1e-7  # its imaginary part: rounding splits a double eigenvalue by the root of the machine's precision

# Newton's method on logarithms of states.
CLOSED = 1e-10  # an orbit comes back, and a conserved total has its value
NEWTON_STEP = 1e-7  # convergence is quadratic, so a step this short leaves only rounding error
SOLVED_RESIDUAL = 1e-5  # a short step with a greater residual has found a least-squares minimum, and no root

# The integrator's error in each step.
DEFAULT_RTOL = 1e-10  # of a run whose numbers are printed or fitted
COARSE_RTOL = 1e-8  # of the many runs of a sweep, and of those that are only drawn or inspected


def check_rtol(rtol: float) -> None:
    if not 1e-15 <= rtol <= 1e-2:
        raise InputError("E011", f"rtol = {rtol} is out of range", "Choose a tolerance from 1e-15 to 1e-2.")
