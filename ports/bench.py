"""Measures the core on the target, over a file of input rows. Never flashed."""

import gc
import sys
import time
from binascii import crc32

import micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from bms_core import Bms


class _AllocatesError(Exception):
    """A step needed the heap."""


def measure(workload_path: str) -> "dict[str, int]":
    """Call this before anything imports the core or its configuration, so that the core's memory is counted."""
    empty_bytes = _bytes_in_use()
    bms = _new_bms()
    ram_bytes = _bytes_in_use() - empty_bytes
    try:
        result = _run(bms, workload_path, True)
    except _AllocatesError:
        del bms  # there may be no room for two
        result = _run(_new_bms(), workload_path, False)
    result["ram_bytes"] = ram_bytes
    return result


def _new_bms() -> "Bms":
    """The core copies its tables, so the configuration is dropped and not counted."""
    from bms_core import Bms

    bms = Bms(__import__("bms_config").CONFIG)
    del sys.modules["bms_config"]
    return bms


def _bytes_in_use() -> int:
    gc.collect()
    return gc.mem_alloc()


def _run(bms: "Bms", workload_path: str, locked: bool) -> "dict[str, int]":
    """Time every step: with the heap locked, which proves that it allocates nothing, or counting what it does."""
    total_us = worst_us = worst_idle_us = heap_bytes = checksum = 0
    step, idle = bms.step, bms.idle
    # Collect in good time, so that no collection falls inside a step that is being counted.
    crowded_bytes = _bytes_in_use() + gc.mem_free() // 4
    with open(workload_path, "rb") as workload:
        while workload.readinto(bms.inputs):
            if locked:
                step_us = _time_locked(step)
            else:
                before_bytes = gc.mem_alloc()
                if before_bytes > crowded_bytes:
                    before_bytes = _bytes_in_use()
                step_us = _time(step)
                heap_bytes = max(heap_bytes, gc.mem_alloc() - before_bytes)
            total_us += step_us
            worst_us = max(worst_us, step_us)
            worst_idle_us = max(worst_idle_us, _time(idle))
            checksum = crc32(bms.outputs, checksum)
            print(end=".")  # tells the host that the board is alive
    return {
        "total_us": total_us,
        "worst_us": worst_us,
        "worst_idle_us": worst_idle_us,
        "heap_bytes": heap_bytes if locked else max(1, heap_bytes),
        "checksum": checksum,
    }


def _time_locked(step: "Callable[[], object]") -> int:
    micropython.heap_lock()
    try:
        try:
            return _time(step)
        finally:
            micropython.heap_unlock()
    except MemoryError:
        raise _AllocatesError  # noqa: B904 (MicroPython has no chaining)


def _time(work: "Callable[[], object]") -> int:
    started_us = time.ticks_us()
    work()
    return time.ticks_diff(time.ticks_us(), started_us)
