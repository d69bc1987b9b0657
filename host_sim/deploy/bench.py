"""Measures the core's time and memory on a target, over a drive that exercises every part of the step."""

import gc
import time
import tracemalloc
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bms_core import Bms
from host_sim.cell import Cell
from host_sim.config import Config, Settings
from host_sim.errors import BmsError
from host_sim.simulation import Pack, Scenario, Simulation
from host_sim.targets.boards import borrow_board
from host_sim.targets.build import Files, build
from host_sim.targets.core import CPythonCore, Rows

_LEAST_STEPS = 400
_TRACED_STEPS = 50  # tracing makes CPython many times slower
_MOST_HOURS = 12.0
_WORN_PACK = Pack(soh=0.8)  # gives the SOH filter something to find


@dataclass(frozen=True)
class Workload:
    config: Config
    inputs: Rows
    checksum: int  # CRC-32 of all outputs
    soc_resamplings: int
    soh_resamplings: int


@dataclass(frozen=True)
class Measurement:
    """What `ports/bench.py` returns."""

    total_us: float
    worst_us: float
    heap_bytes: int
    ram_bytes: int
    checksum: int


class _Recorder(CPythonCore):
    """Keeps the inputs until both filters have resampled."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.rows: list[Sequence[int]] = []
        self.checksum = 0
        self.resamplings = (0, 0)

    @property
    def enough(self) -> bool:
        return len(self.rows) >= _LEAST_STEPS and all(self.resamplings)

    def step(self, inputs: Sequence[int]) -> Sequence[int]:
        outputs = super().step(inputs)
        if not self.enough:
            self.rows.append(list(inputs))
            self.checksum = zlib.crc32(np.array(outputs, np.int32).tobytes(), self.checksum)
            self.resamplings = self.bms.estimator.resamplings()
        return outputs


def make_workload(cell: Cell, settings: Settings) -> Workload:
    """A simulated drive, just long enough that the worst step cannot hide."""
    simulation = Simulation(cell, Scenario(hours=_MOST_HOURS, pack=_WORN_PACK, seed=settings.seed), settings)
    recorder = _Recorder(simulation.config)
    if not any(recorder.enough for _ in simulation.run(recorder)):
        raise BmsError(f"the filters did not both resample in {_MOST_HOURS:g} h of driving; try another --seed")
    return Workload(simulation.config, np.array(recorder.rows, np.int32), recorder.checksum, *recorder.resamplings)


def measure(target: str, workload: Workload) -> Measurement:
    result = _measure_here(workload) if target == "cpython" else _measure_on_board(target, workload)
    if result.checksum != workload.checksum:
        raise BmsError(f"{target} gave other outputs than the host's core. `bms flash` and `bms hil` will show where")
    return result


def _measure_on_board(target: str, workload: Workload) -> Measurement:
    def files_for(arch: str) -> Files:
        return {**build(workload.config, arch, "bench"), "workload": workload.inputs.tobytes()}

    with borrow_board(target, files_for) as (board, folder):
        board.execute(f"from bms_ports.bench import measure\nresult = measure('{folder}/workload')")
        return Measurement(**board.evaluate("result"))


def _measure_here(workload: Workload) -> Measurement:
    """CPython has no heap lock, and its integers are objects: give the step's peak of short-lived memory."""
    rows = [memoryview(row) for row in workload.inputs]
    bms, steps_ns, checksum = Bms(workload.config), [], 0
    for row in rows:
        memoryview(bms.inputs)[:] = row
        started_ns = time.perf_counter_ns()
        bms.step()
        steps_ns.append(time.perf_counter_ns() - started_ns)
        checksum = zlib.crc32(bms.outputs, checksum)
    gc.collect()
    tracemalloc.start()
    try:
        bms = Bms(workload.config)
        ram_bytes, heap_bytes = tracemalloc.get_traced_memory()[0], 0
        for row in rows[:_TRACED_STEPS]:
            memoryview(bms.inputs)[:] = row
            before_bytes = tracemalloc.get_traced_memory()[0]
            tracemalloc.reset_peak()
            bms.step()
            heap_bytes = max(heap_bytes, tracemalloc.get_traced_memory()[1] - before_bytes)
    finally:
        tracemalloc.stop()
    return Measurement(sum(steps_ns) / 1000, max(steps_ns) / 1000, heap_bytes, ram_bytes, checksum)
