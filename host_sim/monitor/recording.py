"""Writes snapshots as a clean log."""

from pathlib import Path
from statistics import fmean

from host_sim.errors import BmsError
from host_sim.monitor.snapshot import Snapshot


class Recording:
    """Each row reaches the file at once, so the log is whole however the monitor ends."""

    def __init__(self, path: Path) -> None:
        if path.is_file() and path.stat().st_size:
            raise BmsError(f"{path} exists, and a recording cannot be made again; name a new file")
        self.path = path
        self.rows = 0
        self._last: Snapshot | None = None
        self._time_s = self._clock_s = 0.0

    def add(self, snapshot: Snapshot, clock_s: float) -> None:
        """Write a row, unless this step is already written or lacks a reading. Its charge then goes into the next."""
        last, cells = self._last, snapshot.cells
        if not snapshot.pack["measured"] or (last and snapshot.steps_since(last) == 0):
            return
        taps = range(len(cells) if len(cells) > 1 else 0)
        if last is None:
            header = ["time_s", "current_a", "voltage_v", "temperature_c", *(f"cell{tap + 1}_v" for tap in taps)]
            self._write(header)
            current_a = snapshot.pack["current_a"]
        elif len(cells) != len(last.cells):
            raise BmsError(f"the board now has {len(cells)} cells, not {len(last.cells)}; {self.path} ends here")
        else:
            if steps := snapshot.steps_since(last):
                interval_s, charge_as = steps * snapshot.step_s, snapshot.charge_as(last)
            else:  # a restart: only this computer knows how long it took, and the board's switches were open
                interval_s = max(round(clock_s - self._clock_s, 3), snapshot.steps * snapshot.step_s, snapshot.step_s)
                charge_as = snapshot.charge_as(None)
            self._time_s += interval_s
            current_a = charge_as / interval_s
        temperature_c = fmean(cell["temperature_c"] for cell in cells)
        row = [f"{self._time_s:.3f}", f"{current_a:.7g}", f"{snapshot.voltage_v:.4f}", f"{temperature_c:.2f}"]
        self._write(row + [f"{cells[tap]['voltage_v']:.4f}" for tap in taps])
        self._last, self._clock_s = snapshot, clock_s
        self.rows += 1

    def _write(self, row: list[str]) -> None:
        try:
            with self.path.open("a", encoding="utf-8", newline="\n") as file:
                file.write(",".join(row) + "\n")
        except OSError as error:
            raise BmsError(f"cannot write {self.path}: {error.strerror or error}") from error
