"""Reading a clean log: `time_s,current_a,voltage_v[,temperature_c][,cell1_v,...][,soc_ref]`."""

from pathlib import Path

import numpy as np

from host_sim.errors import BmsError
from host_sim.logs.log import Log
from host_sim.logs.table import read_table

_REQUIRED = ("time_s", "current_a", "voltage_v")
_COLUMNS = "|".join([*_REQUIRED, "temperature_c", "soc_ref", r"cell\d+_v"])


def read_log(path: str | Path) -> Log:
    """Read a log. Columns may come in any order, and others are ignored."""
    expected = f"the columns {','.join(_REQUIRED)}"
    columns = read_table(Path(path), _COLUMNS, expected)
    if missing := [name for name in _REQUIRED if name not in columns]:
        raise BmsError(f"{path} has no column {' or '.join(missing)}; a log needs {expected}")

    notes = []
    # An interval of no length carries no charge, so the first row of each time stamp is the one to keep.
    advances = np.diff(columns["time_s"], prepend=-np.inf) != 0
    if not advances.all():
        notes.append(f"dropped {np.count_nonzero(~advances)} row(s) that repeat the time of the row before")
        columns = {name: values[advances] for name, values in columns.items()}

    found = [name for name in columns if name.startswith("cell")]
    in_order = [f"cell{number}_v" for number in range(1, len(found) + 1)]
    if set(found) != set(in_order):
        raise BmsError(f"{path}: cell voltages must run from cell1_v with none left out, but are {', '.join(found)}")
    cell_v = np.column_stack([columns.pop(name) for name in in_order]) if found else None
    return Log(**columns, cell_v=cell_v, name=str(path), notes=tuple(notes))
