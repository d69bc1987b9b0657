"""Measures the core on the target, over a file of input rows. Never flashed."""

import gc
import sys
import time
from binascii import crc32

import micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from bms_core import Bms


def measure(workload_path: str) -> "dict[str, int]":
    """Call this before anything imports the core or its configuration, so that the core's memory is counted."""
    gc.collect()
    empty_bytes = gc.mem_alloc()
    bms = _new_bms()
    gc.collect()
    ram_bytes = gc.mem_alloc() - empty_bytes
    try:
        result = _run(bms, workload_path, True)
    except MemoryError:
        result = _run(_new_bms(), workload_path, False)
    result["ram_bytes"] = ram_bytes
    return result


def _new_bms() -> "Bms":
    """The core copies its tables, so the configuration is dropped and not counted."""
    from bms_core import Bms

    bms = Bms(__import__("bms_config").CONFIG)
    del sys.modules["bms_config"]
    return bms


def _run(bms: "Bms", workload_path: str, locked: bool) -> "dict[str, int]":
    """Time every step: with the heap locked, which proves that it allocates nothing, or counting what it does."""
    total_us = worst_us = heap_bytes = checksum = 0
    with open(workload_path, "rb") as workload:
        while workload.readinto(bms.inputs):
            if locked:
                micropython.heap_lock()
                try:
                    step_us = _time_step(bms)
                finally:
                    micropython.heap_unlock()
            else:
                gc.collect()
                before_bytes = gc.mem_alloc()
                step_us = _time_step(bms)
                heap_bytes = max(heap_bytes, gc.mem_alloc() - before_bytes)
            total_us += step_us
            worst_us = max(worst_us, step_us)
            checksum = crc32(bms.outputs, checksum)
            print(end=".")  # tells the host that the board is alive
    return {"total_us": total_us, "worst_us": worst_us, "heap_bytes": heap_bytes, "checksum": checksum}


def _time_step(bms: "Bms") -> int:
    started_us = time.ticks_us()
    bms.step()
    return time.ticks_diff(time.ticks_us(), started_us)
