"""The initial value problem that a kernel is compiled for, and the slots that begin every kernel's working memory."""

from dataclasses import dataclass
from functools import cached_property

from endemia.ir import graph
from endemia.ir.graph import Node, in_order, node
from endemia.ir.operations import switches_in
from endemia.structure.dynamics import Delay

_FAR = 1e100
_MANY_STATES = 100  # so many follow a few patterns, even without groups
ORDER = 16  # of the Taylor series
ROW = ORDER + 1  # a row of the table holds the coefficients of one series


@dataclass(frozen=True)
class Guard:
    """A quantity whose change of sign no step may cross, because a formula changes there."""

    gap: Node
    side: Node  # 1 while the gap counts as positive, otherwise 0

    @property
    def rounding(self) -> Node:
        """The size of the numbers that the gap is a difference of."""
        sizes: dict[Node, Node] = {}
        for part in in_order([self.gap]):
            if part.op in ("add", "sub", "neg"):
                sizes[part] = graph.total(sizes[arg] for arg in part.args)
            elif part.op == "mul":
                sizes[part] = sizes[part.args[0]] * sizes[part.args[1]]
            else:
                sizes[part] = graph.select(node("kink", part), part, -part)
        return sizes[self.gap]


@dataclass(frozen=True)
class Problem:
    states: tuple[Node, ...]
    derivatives: tuple[Node, ...]
    parameters: tuple[Node, ...]
    counted: tuple[Node, ...] = ()  # rates to integrate from each output time to the next
    watched: tuple[Node, ...] = ()  # conditions: the kernel stops when one of them changes
    shown: tuple[Node, ...] = ()  # further outputs
    delays: tuple[Delay, ...] = ()
    is_map: bool = False  # `derivatives` are then the values one step later, and `counted` the amounts in a step

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Kept, since every run looks up its kernel by it."""
        return hash((self.derivatives, self.counted, self.watched, self.shown))

    @cached_property
    def width(self) -> int:
        """The number of values that a run carries: the states, then the counts."""
        return len(self.states) + len(self.counted)

    @property
    def columns(self) -> int:
        return self.width + len(self.shown)

    @cached_property
    def integrands(self) -> tuple[Node, ...]:
        return self.derivatives + self.counted

    @cached_property
    def formulas(self) -> tuple[Node, ...]:
        return (*self.integrands, *self.watched, *self.shown, *(delay.recorded for delay in self.delays))

    @cached_property
    def nodes(self) -> list[Node]:
        return in_order(self.formulas)

    @cached_property
    def is_wide(self) -> bool:
        """Whether it has so many like parts that the lanes are best spent across them, in one run."""
        is_alike = len(self.states) > _MANY_STATES or any("[" in state.name for state in self.states)
        return not self.is_map and len(self.nodes) > 400 and is_alike

    @property
    def work(self) -> int:
        """Roughly what a step costs."""
        return len(self.nodes) // (10 if self.is_wide else 1) + 20

    @cached_property
    def followed(self) -> list[Node]:
        """What else needs an accurate series: the guards, the shown and the recorded, in that order."""
        return [*(guard.gap for guard in self.guards), *self.shown, *(delay.recorded for delay in self.delays)]

    @cached_property
    def guards(self) -> list[Guard]:
        guards = []
        for switch in switches_in(self.formulas):
            (inner,) = switch.args
            if switch.op == "floor":
                guards += [Guard(inner - switch, graph.ONE), Guard(switch + 1 - inner, graph.ONE)]
            elif switch.op == "segment":
                low, high = (
                    node("entry", switch, table=ends) for ends in ((-_FAR, *switch.table), (*switch.table, _FAR))
                )
                guards += [Guard(inner - low, graph.ONE), Guard(high - inner, graph.ONE)]
            else:
                guards.append(Guard(inner, switch))
        # The series of a root would run on through zero into its negative branch.
        return guards + [Guard(root, graph.ONE) for root in self.nodes if root.op in ("sqrt", "pow") and root.varies]

    @cached_property
    def exponents(self) -> list[Node]:
        """Far from a pulse such as exp(-(t - 100)^2) its series is flat, and only the exponent's shows it coming."""
        return [part.args[0] for part in self.nodes if part.op == "exp" and part.has_time and not part.has_state]


# These two hold plain integers: NumPy takes several microseconds to look at a member of an IntEnum.
class Status:
    RUNNING = 0
    ARRIVED = 1
    TRIGGERED = 2  # a watched condition has just changed
    OVERDRAWN = 3  # the next step would take a state below its floor
    NOT_FINITE = 4
    STALLED = 5


class Slot:
    """The start of the working memory. Each slot holds a double for each lane."""

    STATUS = 0
    TIME = 1
    STOP = 2
    SCALE = 3
    TOLERANCE = 4
    NEXT_OUTPUT = 5
    OUTPUT_LIMIT = 6
    REFUSED_STEP = 7  # the step that was not taken, in units of the scale
    PIECES = 8  # of history
    STEPS = 9
    COUNT = 10
