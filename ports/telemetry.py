"""A snapshot of the main loop's core, for the host to ask for. The host and the board both run this file.

Nothing is sent unasked. So that the host misses no charge between two snapshots, each carries a running sum of the
current. A value beyond its field's range is sent as the nearest that fits.
"""

import os
import struct

from bms_core.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

    from bms_core import Bms

    from .schedule import Schedule

# From slots.py.
_ZERO = const(1 << 29)
_VALID = const(1)
_CURRENT = const(4)
_COLDEST = const(8)
_HOTTEST = const(9)
_READY = const(23)
_PACK_SOC = const(25)
_PACK_SOC_SIGMA = const(26)
_PACK_SOH = const(27)
_DISPLAY_SOC = const(30)
_CHARGE_LIMIT = const(32)
_DISCHARGE_LIMIT = const(34)
_ALLOWED = const(36)
_WARNINGS = const(37)
_TRIPS = const(38)
_FIRST_ROW = const(68)
_ROW = const(32)
_VOLTAGE = const(0)
_TEMPERATURE = const(2)
_USABLE = const(3)
_SOH = const(6)
_SHOWN_SOC = const(11)
_BLEED = const(10)

VERSION = 1
STEP_MASK = 0x1FFFFFFF
SUM_LOW_BITS = 24
SUM_HIGH_MASK = 0x1FFFFFFF

# version, cells, step_ms, boot, steps, the sum's high and low parts, overruns, the last and the worst step in
# microseconds, amperes for one unit of the current and of the sum, capacity_ah
HEADER = "<BBH7I2f"

_RANGES = {"B": (0, 0xFF), "H": (0, 0xFFFF), "h": (-0x8000, 0x7FFF), "i": (-(1 << 29), 1 << 29)}
_FRACTION = 1 / (1 << 24)

# Each field's name, its struct code, its slot, that slot's zero, how many of the slot's units make one of the field's,
# and the SI value of one of the slot's units. The scale of a current comes from the header.
PACK = (
    ("current_a", "i", _CURRENT, _ZERO, 1, 1),
    ("charge_limit_c", "H", _CHARGE_LIMIT, 0, 2, 1 / 4096),
    ("discharge_limit_c", "H", _DISCHARGE_LIMIT, 0, 2, 1 / 4096),
    ("soc", "H", _PACK_SOC, 0, 512, _FRACTION),
    ("soc_sigma", "H", _PACK_SOC_SIGMA, 0, 512, _FRACTION),
    ("display_soc", "H", _DISPLAY_SOC, 0, 512, _FRACTION),
    ("soh", "H", _PACK_SOH, 0, 512, _FRACTION),
    ("coldest_c", "h", _COLDEST, _ZERO, 10, 1e-3),
    ("hottest_c", "h", _HOTTEST, _ZERO, 10, 1e-3),
    ("measured", "B", _VALID, 0, 1, 1),
    ("ready", "B", _READY, 0, 1, 1),
    ("allowed", "B", _ALLOWED, 0, 1, 1),
    ("warnings", "i", _WARNINGS, 0, 1, 1),
    ("trips", "i", _TRIPS, 0, 1, 1),
)
CELL = (
    ("voltage_v", "H", _VOLTAGE, 0, 100, 1e-6),
    ("temperature_c", "h", _TEMPERATURE, _ZERO, 10, 1e-3),
    ("soc", "H", _SHOWN_SOC, 0, 512, _FRACTION),
    ("soh", "H", _SOH, 0, 512, _FRACTION),
    ("bleeding", "B", _BLEED, 0, 1, 1),
    ("measured", "B", _USABLE, 0, 1, 1),
)


def layout(fields: "Sequence[tuple[str, str, int, int, int, float]]") -> str:
    return "<" + "".join([field[1] for field in fields])


class Telemetry:
    """`sources` are things with a `notice`: a line for the user, or an empty one."""

    def __init__(self, bms: "Bms", schedule: "Schedule", sources: "Sequence[Any]" = ()) -> None:
        self.bms = bms
        self._schedule = schedule
        self._sources = sources
        self._boot = struct.unpack("<I", os.urandom(4))[0] if hasattr(os, "urandom") else 0
        self._steps = self._sum_high = self._sum_low = self._step_us = 0

    def record(self, step_us: int) -> None:
        """Call after each step. It allocates nothing."""
        total = self._sum_low + (self.bms.bus[_CURRENT] - _ZERO)
        self._sum_high = (self._sum_high + (total >> SUM_LOW_BITS)) & SUM_HIGH_MASK
        self._sum_low = total & ((1 << SUM_LOW_BITS) - 1)
        self._steps = (self._steps + 1) & STEP_MASK
        self._step_us = step_us

    def snapshot(self) -> bytes:
        config, schedule = self.bms.config, self._schedule
        head = (VERSION, config["cells"], config["step_ms"], self._boot, self._steps, self._sum_high, self._sum_low)
        pace = [max(0, min(count, STEP_MASK)) for count in (schedule.overruns, self._step_us, schedule.worst_step_us)]
        parts = [struct.pack(HEADER, *(list(head) + pace + [config["current_lsb_a"], config["capacity_ah"]]))]
        parts += self._encode(PACK, (0,))
        parts += self._encode(CELL, range(_FIRST_ROW, len(self.bms.bus), _ROW))
        return b"".join(parts)

    def notices(self) -> str:
        return "\n".join([source.notice for source in self._sources if source.notice])

    def history(self) -> bytes:
        return b"".join([struct.pack("<%di" % len(entry), *entry) for entry in self.bms.protection.history()])

    def _encode(
        self, fields: "Sequence[tuple[str, str, int, int, int, float]]", rows: "Sequence[int]"
    ) -> "list[bytes]":
        bus, codes = self.bms.bus, layout(fields)
        plan = [field[2:5] + _RANGES[field[1]] for field in fields]
        return [
            struct.pack(
                codes,
                *[
                    max(low, min((bus[row + slot] - zero + per // 2) // per, high))
                    for slot, zero, per, low, high in plan
                ],
            )
            for row in rows
        ]
