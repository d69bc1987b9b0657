"""Passive balancing towards one top of charge: a slow job.

    room = (1 - soc) soh            doubt = (soc_sigma + (1 - soc) soh_sigma) / 2

A cell is bled if it has less room than another by more than both doubts. Where that says nothing, as on a flat
OCV curve, it is bled if it is near full at a low current and reads higher than the lowest cell. Neighbours never
bleed together.

Bleeding shifts the readings of a cell and its neighbours through the sense wires. So it goes in bursts: each is
chosen from readings taken with every resistor off, and the estimators skip the readings that it disturbs.

    fractions       Q12
    voltages        microvolts
"""

from bms_core.viper import Config, const, ptr32

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_SOC_ZERO = const(1 << 21)
_END = const(0)
_VALID = const(1)
_LOWEST_VOLTAGE = const(6)
_HOTTEST = const(9)
_RATE = const(11)
_READY = const(23)
_TRIPS = const(38)
_BLEED_STEPS = const(42)
_FIRST_ROW = const(68)
_ROW = const(32)
_VOLTAGE = const(0)
_SOC = const(4)
_SOC_SIGMA = const(5)
_SOH = const(6)
_SOH_SIGMA = const(7)
_DISTURBED = const(1)
_BLEED = const(10)


class Job:
    def __init__(self, config: Config, bms: object) -> None:
        self._table = config["balance"]
        self._bleeding: "list[int]" = []  # rows
        self._steps = 0  # of the burst so far, or of the pause

    def learnt(self) -> "list[memoryview]":
        return []

    def run(self, bus: ptr32) -> None:
        burst_steps, pause_steps, drain = self._table[:3]
        self._steps += 1
        if bus[_BLEED_STEPS]:
            return
        if self._bleeding:
            # The burst showed in the outputs a step after it was chosen. `drain` is Q24 for a step at 2**32 uV.
            for row in self._bleeding:
                lost = (self._steps - 1) * drain * bus[row + _VOLTAGE] // (bus[row + _SOH] << 8)
                bus[row + _SOC] = max(0, bus[row + _SOC] - lost)
            self._bleeding = []
            self._steps = 0
        elif self._steps >= pause_steps:
            self._bleeding = self._choose(bus)
            self._steps = 0 if self._bleeding else -burst_steps
            for row in self._bleeding:
                bus[_BLEED_STEPS] = burst_steps + 1
                bus[row + _BLEED] = 1
                for near in range(max(row - _ROW, _FIRST_ROW), min(row + 2 * _ROW, bus[_END]), _ROW):
                    bus[near + _DISTURBED] = 1

    def _choose(self, bus: ptr32) -> "list[int]":
        most_cells, hottest, floor_uv, top_uv, margin_uv, quiet, margin = self._table[3:]
        # An over-voltage is the one trip that bleeding helps.
        if not bus[_VALID] or bus[_TRIPS] > 1 or bus[_HOTTEST] > hottest or bus[_LOWEST_VOLTAGE] < floor_uv:
            return []
        cells = []
        most_room = 0
        for row in range(_FIRST_ROW, bus[_END], _ROW):
            empty = (_SOC_ZERO + _ONE - bus[row + _SOC]) >> 12
            room = empty * (bus[row + _SOH] >> 12) >> 12
            doubt = (bus[row + _SOC_SIGMA] + max(empty, 0) * (bus[row + _SOH_SIGMA] >> 12)) >> 13
            most_room = max(most_room, room - doubt)
            cells.append((room + doubt, row))
        cells.sort()
        high_uv = max(top_uv, bus[_LOWEST_VOLTAGE] + margin_uv)
        resting = -quiet // 4 < bus[_RATE] - _ZERO < quiet
        chosen: "list[int]" = []
        for room, row in cells:
            ahead = (bus[_READY] and most_room - room > margin) or (resting and bus[row + _VOLTAGE] > high_uv)
            if ahead and len(chosen) < most_cells and row - _ROW not in chosen and row + _ROW not in chosen:
                chosen.append(row)
        return chosen
