"""Every table, by the name that `python -m benchmarks` takes."""

from benchmarks import (
    against_sbi,
    architecture,
    batches,
    checks,
    correlated,
    likelihood,
    memory,
    model_grid,
    networks,
    own_line,
    planning,
    real_slit,
    regions,
    speed,
    training,
    verdicts,
    waits,
)
from benchmarks.tables import Table

TABLES: dict[str, Table] = {
    **against_sbi.TABLES,
    **architecture.TABLES,
    **batches.TABLES,
    **checks.TABLES,
    **correlated.TABLES,
    **likelihood.TABLES,
    **memory.TABLES,
    **model_grid.TABLES,
    **networks.TABLES,
    **own_line.TABLES,
    **planning.TABLES,
    **real_slit.TABLES,
    **regions.TABLES,
    **speed.TABLES,
    **training.TABLES,
    **verdicts.TABLES,
    **waits.TABLES,
}
