"""The memory of stochastic runs: what the compiled loops read and write."""

from typing import NamedTuple

from endemia.kernels.gillespie import Clock
from endemia.results import Array

NOBODY = -1  # in place of a state: the outside

# How a stretch of a run ends. The last four are the model's fault.
GOING, DONE, OVERDRAWN, BAD_RATE, BAD_EVENT, ENDLESS = range(6)
# What an event does.
MOVES_AMOUNT, MOVES_SHARE, SETS = range(3)
# The places in `Run.clock`.
TIME, WAIT, UNIFORM, DRAWN, LAST_DRAW, HALT = map(int, Clock)
WINDOW, WINDOW_END, FADED_AT, BAD_VALUE = range(len(Clock), len(Clock) + 4)
# The places in `Run.marks`.
NEXT_OUTPUT, NEXT_EVENT, CULPRIT, STEPS = range(4)


class Plan(NamedTuple):
    """The same for all runs. The four functions are addresses of compiled code."""

    rates: int  # gives each rate, then each `when` condition, then the gap of each switch
    bounds: int  # gives the most, then the least, of each rate up to a later time; 0 if no rate depends on the time
    amounts: int  # gives each event's amount, share or value
    kernel: int  # Gillespie steps for this model alone; 0 where that cannot be used
    may_leap: bool
    sources: Array  # this and the next are for each rate and then each event
    targets: Array
    counts: Array  # how many each rate moves when it fires
    next_part: Array  # for each rate, the next that fires with it, or NOBODY
    kinds: Array  # of the events
    whens: Array  # the event of each condition
    due_times: Array  # of the timed events in order, and then infinity
    due_events: Array  # NOBODY where a condition merely needs looking at
    owners: Array  # the model's state that each state is a stage of
    infected: Array  # 1 for an infected state
    queue_of: Array  # the fixed sojourn that each state is; strata between which people move share one
    sojourn_exits: Array  # the rate that ends the fixed sojourn in each state
    sojourn_times: Array
    transfers: Array  # for each rate and then each event, whether a sojourn goes on through it
    goes_on: Array  # for each event, whether the next one acts together with it
    tallies: Array  # counts by rates and events
    times: Array


class Run(NamedTuple):
    state: Array
    shared: Array  # the time, the end of the window, and the parameters
    clock: Array
    marks: Array
    values: Array  # from `Plan.rates`
    spare: Array  # from either of the other functions
    were_true: Array
    fired: Array  # how many each rate and event has moved since the last output
    draws: Array  # exponential and uniform in turn
    spans: Array  # for each fixed sojourn, where its queue begins and ends
    on_the_way: Array  # to each state, while events act together
    outputs: Array  # states and counts by times
