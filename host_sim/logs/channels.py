"""Current, voltages and temperatures: their units, and which of their channels and rows are real."""

import numpy as np

from host_sim.logs.log import Floats, thinned
from host_sim.logs.names import AMBIENT_RANK, Heading
from host_sim.logs.reading import Reading, rescale

_HIGHEST_PACK_V = 1500
_HIGHEST_CELL_V = 100  # a "cell" may be a block of several
_UNCONNECTED_V = 0.05
_SUM_TOLERANCE = 0.05
# Without a unit, currents from here up may well be milliamperes: any value, or whole numbers only.
_DOUBTFUL_CURRENT = 1000
_DOUBTFUL_WHOLE_CURRENT = 100
_POSSIBLE_C = (-80, 250)
_HIGHEST_LIKELY_C = 65
_MOST_THERMOMETERS = 32


def _middle(values: Floats) -> float:
    """The median of the readings that are there and not zero, or else 0."""
    sample = thinned(values)
    sample = sample[np.isfinite(sample) & (sample != 0)]
    return float(np.median(sample)) if sample.size else 0.0


def _stated_unit(reading: Reading, heading: Heading, option: str) -> str | None:
    unit: str | None = getattr(reading.options, option) or heading.unit
    if unit is None and heading.odd_unit:
        flag = "--" + option.replace("_", "-")
        raise reading.error(f"the unit {heading.odd_unit!r} of {heading} is not known; pass {flag}, or another column")
    return unit


def _names(headings: list[Heading]) -> str:
    return ", ".join(map(str, headings)) if len(headings) < 4 else f"{headings[0]} to {headings[-1]}"


def settle_current(reading: Reading, headings: list[Heading]) -> None:
    """One column in amperes, from one of current or from those of charge and discharge."""
    table = reading.tables["current"]
    for values, heading in zip(table.T, headings, strict=True):
        if (unit := _stated_unit(reading, heading, "current_unit")) is None:
            peak, sample = max(values.max(), -values.min()), thinned(values)
            if peak >= (_DOUBTFUL_WHOLE_CURRENT if (sample == np.rint(sample)).all() else _DOUBTFUL_CURRENT):
                raise reading.error(f"{heading} has no unit and reaches {peak:.6g}; pass --current-unit A or mA")
            unit = reading.assume("current_unit", "A", heading)
        rescale(values, unit)
    if headings[0].role != "current":
        signs = [1.0 if heading.role == "charge" else -1.0 for heading in headings]
        reading.tables["current"] = (np.abs(table) @ signs)[:, None] + 0.0


def settle_voltages(reading: Reading, pack: Heading | None, cells: list[Heading]) -> None:
    """Volts, with only the cells that make up the pack, and the pack's voltage as their sum if it is not given."""
    if pack:
        _to_volts(reading, reading.tables["voltage"], pack, _HIGHEST_PACK_V, reading.options.voltage_unit)
    if cells:
        # With a column for the pack, --voltage-unit is about that one.
        given = None if pack else reading.options.voltage_unit
        _to_volts(reading, reading.tables["cell"], cells[0], _HIGHEST_CELL_V, given)
        _choose_cells(reading, pack, cells)
    if not pack:
        reading.tables["voltage"] = np.round(reading.tables["cell"].sum(axis=1, keepdims=True), 9)
    if "cell" in reading.tables and reading.tables["cell"].shape[1] == 1 and not reading.is_clean:
        del reading.tables["cell"]


def _to_volts(reading: Reading, table: Floats, heading: Heading, highest_v: float, given: str | None) -> None:
    unit, usual = given or heading.unit, _middle(table)
    if not given and unit != "mV" and usual > highest_v:
        if reading.is_clean and heading.role == "voltage":
            raise reading.error(f"{heading} is about {usual:.0f}, which cannot be in volts; pass --voltage-unit mV")
        reading.note(f"{heading} is about {usual:.0f}, too much for volts; read it as mV")
        unit = "mV"
    elif not given and unit == "mV" and 0 < usual < 20:
        raise reading.error(f"{heading} is only about {usual:.4g} mV; pass --voltage-unit, or --decimal")
    elif unit is None and heading.role == "voltage":
        _stated_unit(reading, heading, "voltage_unit")
        reading.assume("voltage_unit", "V", heading)
    rescale(table, unit)


def _choose_cells(reading: Reading, pack: Heading | None, cells: list[Heading]) -> None:
    table = reading.tables["cell"]
    is_trusted = reading.is_clean or reading.options.cell_columns is not None
    live = [k for k, values in enumerate(table.T) if is_trusted or abs(_middle(values)) > _UNCONNECTED_V]
    if len(live) < len(cells):
        unused = [heading for k, heading in enumerate(cells) if k not in live]
        if not (live or pack):
            raise reading.error(f"there is no voltage in {_names(unused)}; pass --voltage-column")
        reading.note(f"ignored {_names(unused)}, with no voltage")
        table = reading.tables["cell"] = table[:, : len(live)] if live == list(range(len(live))) else table[:, live]
        cells = [cells[k] for k in live]
    if not live:
        del reading.tables["cell"]
        return
    sum_v = _middle(thinned(table).sum(axis=1))
    pack_v = _middle(reading.column("voltage")) if pack else sum_v
    if abs(sum_v - pack_v) > _SUM_TOLERANCE * abs(pack_v):
        mismatch = f"{_names(cells)} add up to about {sum_v:.4g} V, but {pack} is {pack_v:.4g} V"
        reading.note(mismatch if is_trusted else f"{mismatch}; ignored them (see --cell-columns)")
        if not is_trusted:
            del reading.tables["cell"]
    elif not reading.is_clean and len(cells) > 1:
        reading.note(f"read {len(cells)} cells in series from {_names(cells)}")


def remove_drop_outs(reading: Reading) -> None:
    """Drop the rows in which a voltage is missing or exactly zero. A clean log's zeros are meant for the core."""
    voltages = [values for role in ("voltage", "cell") if role in reading.tables for values in reading.tables[role].T]
    missing, zero = np.zeros((2, len(voltages[0])), dtype=bool)
    for values in voltages:
        missing |= np.isnan(values)
        zero |= values == 0
    choice = reading.options.drop_outs
    if zero.any():
        rows = f"{np.count_nonzero(zero)} row(s) in which a voltage is 0"
        first = f"the first at {reading.column('time')[zero.argmax()]:.15g} s"
        if choice == "keep" or (choice is None and reading.is_clean):
            reading.note(f"kept {rows}, {first}, which the core will take for a fault (see --drop-outs)")
            zero[:] = False
        elif choice is None and zero.mean() > 0.5:
            raise reading.error(f"most rows have a voltage of 0, {first}; pass --drop-outs drop or keep")
        else:
            reading.note(f"dropped {rows}, {first}, as drop-outs of the logger (see --drop-outs)")
    if missing.any():
        reading.note(f"dropped {np.count_nonzero(missing)} row(s) in which a cell's voltage is missing")
    if (unwanted := missing | zero).all():
        raise reading.error("no row has all its voltages; choose others with --voltage-column or --cell-columns")
    if unwanted.any():
        reading.drop(unwanted)


def fill_in(reading: Reading, values: Floats, heading: Heading) -> None:
    """Interpolate over the NaN in a column that has some values."""
    if (missing := np.isnan(values)).any():
        reading.note(f"interpolated {np.count_nonzero(missing)} missing or impossible value(s) of {heading}")
        time_s = reading.column("time")
        beside = ~missing & (np.roll(missing, 1) | np.roll(missing, -1))
        values[missing] = np.interp(time_s[missing], time_s[beside], values[beside])


def settle_temperatures(reading: Reading, headings: list[Heading]) -> tuple[Floats | None, Floats | None]:
    """The log's `temperature_c` and `thermometers_c`, from the most trusted columns that are connected."""
    if not headings:
        return None, None
    table = reading.tables["temperature"]
    chosen: list[int] = []
    dead = []
    for k, heading in enumerate(headings):
        if chosen and heading.rank > headings[chosen[0]].rank:
            break
        if _to_celsius(reading, table[:, k], heading):
            fill_in(reading, table[:, k], heading)
            chosen.append(k)
        else:
            dead.append(heading)
    if dead:
        reading.note(f"ignored {_names(dead)}, with no possible temperature")
    if not chosen:
        return None, None
    first, *others = used = [headings[k] for k in chosen]
    if _is_own(reading, first):
        return table[:, chosen[0]], (table[:, 1:] if not dead else table[:, chosen[1:]]) if len(others) > 1 else None
    if len(used) > _MOST_THERMOMETERS:
        raise reading.error(f"there are over {_MOST_THERMOMETERS} temperatures; choose with --temperature-columns")
    unitless = not reading.options.temperature_unit and any(heading.unit is None for heading in used)
    remarks = ", assuming C" * unitless + ", which is not the cell's own" * (first.rank == AMBIENT_RANK)
    reading.note(f"read the temperature from {_names(used)}{remarks} (see --temperature-columns)")
    if not others:
        return table[:, chosen[0]], None
    return None, table if len(chosen) == len(headings) else table[:, chosen]


def _is_own(reading: Reading, heading: Heading) -> bool:
    return reading.is_clean and heading.text.lower() == "temperature_c"


def _to_celsius(reading: Reading, values: Floats, heading: Heading) -> bool:
    """Convert in place, with NaN for what cannot be a temperature. False if no sensor is connected."""
    unit, usual = reading.options.temperature_unit or heading.unit, _middle(values)
    if unit is None and _HIGHEST_LIKELY_C < usual < 500:
        raise reading.error(
            f"{heading} has no unit and is about {usual:.0f}; pass --temperature-unit C, F or K, "
            "or --temperature-columns none"
        )
    if not _is_own(reading, heading) and not usual:
        return False
    if unit in ("F", "K"):
        values[:] = np.round((values - 32) / 1.8 if unit == "F" else values - 273.15, 9)
    impossible = (values < _POSSIBLE_C[0]) | (values > _POSSIBLE_C[1])
    if not _is_own(reading, heading):
        if np.count_nonzero(impossible) > np.count_nonzero(np.isfinite(values)) / 2:
            return False
        values[impossible] = np.nan
    elif impossible.any():
        reading.note(f"kept {np.count_nonzero(impossible)} impossible value(s) of {heading} (see --temperature-unit)")
    return not np.isnan(values).all()
