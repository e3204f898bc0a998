"""The observation model's arguments in each row of data, from the outputs of runs."""

from functools import lru_cache

from endemia.ir.graph import TIME, Node, in_order
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.jit import Builder, MachineCode, Variable
from endemia.kernels.problem import Problem

# A row is its time, then the outputs after which its interval and its new part of a total begin, and its last output.
TIME_AT, OPENS, TOTALLED, ENDS, KNOWN = range(5)


@lru_cache(maxsize=64)
def observer(
    problem: Problem,
    formulas: tuple[Node, ...],
    counts: tuple[Node, ...],
    totals: tuple[Node, ...],
    shown: tuple[Node, ...],
    known: tuple[Node, ...],
) -> MachineCode:
    """`call(outputs, settings, rows, found, output count, row count, runs)`; `found` is runs by rows by formulas.

    The last four are the inputs that stand for each count in a row, its running total, each shown value, and each
    number that the row itself gives.
    """
    code = Builder()
    outputs, settings, rows, found = (code.memory_argument() for _ in range(4))
    output_count, row_count, runs = (code.int_argument() for _ in range(3))
    states, used = len(problem.states), set(in_order(formulas))
    for run in code.counting(0, runs):
        own = outputs.after(run * output_count * problem.columns)
        setting = settings.after(run * (1 + states + len(problem.parameters)) + 1 + states)
        constants = {part: setting[at] for at, part in enumerate(problem.parameters) if part in used}
        emit_values(code, [part for part in in_order(formulas) if not part.varies], constants)
        running = {part: Variable(code.zero) for part in totals}
        for at in code.counting(0, row_count):
            row = rows.after(at * (KNOWN + len(known)))
            end = row[ENDS].index
            values = constants | {TIME: row[TIME_AT]} | {part: row[k] for k, part in enumerate(known, KNOWN)}
            for column, part in (*enumerate(problem.states), *enumerate(shown, problem.width)):
                if part in used:
                    values[part] = own[output_count * column + end]
            for sums, since in ((counts, OPENS), (totals, TOTALLED)):
                for column, part in enumerate(sums, states):
                    if part in used:
                        summed = running.get(part) or Variable(code.zero)
                        for output in code.counting(row[since].index + 1, end + 1):
                            summed.value += own[output_count * column + output]
                        values[part] = summed.value
            emit_values(code, formulas, values)
            for k, formula in enumerate(formulas):
                found[(run * row_count + at) * len(formulas) + k] = values[formula]
    return MachineCode(code)
