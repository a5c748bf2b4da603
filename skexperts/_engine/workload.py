"""How much work the engine's rounds are for uncompiled Python."""

from skexperts._engine.layout import COMBINING, Layout, Tables
from skexperts._engine.policy import Workload
from skexperts._engine.schedule import Schedule


def workload_of_rounds(layout: Layout, tables: Tables, schedule: Schedule) -> Workload:
    """Return the work of playing `schedule`. The constants are fitted to the built-in rules."""
    steps, width = layout.steps, layout.size.width
    n_sorted = steps["n"][steps["role"] == COMBINING].sum()  # a median sorts each entry
    matrix_size = len(tables.spare) - width  # least squares solve a system in their spare room
    to_mix = 15 * len(steps) + steps["n"].sum() * (2 + 0.8 * width)
    to_mix += 12 * n_sorted * width + matrix_size**1.5 / 4
    to_learn = len(layout.start) + 15 * len(steps)
    n_rows, n_updates = len(schedule.due), len(schedule.rows)
    n_mixes = n_rows + n_updates / 2  # an outcome that comes late is mixed again
    return Workload(float(n_mixes * to_mix + n_updates * to_learn), n_rows)
