"""Stands in for the SOH filter when a slow job estimates the capacity instead."""

from bms_core.slots import SOH_SIGMA
from bms_core.viper import ptr32


class GivenSoh:
    def __init__(self, bus: ptr32, row: int) -> None:
        self._bus = bus
        self._sigma = row + SOH_SIGMA

    def variance(self) -> int:
        """Q32."""
        return min(self._bus[self._sigma] >> 8, 9830) ** 2

    def learnt(self) -> "list[memoryview]":
        """As many parts as the SOH filter has, so that a saved state outlives a change from one to the other."""
        return [memoryview(self._bus)[:0]] * 2

    def suspect(self, bus: ptr32, drift: object) -> None:
        pass

    def work(self, bus: ptr32) -> int:
        return 0

    def gather(self, moved: int, throughput: int, correction: int, removed: int, gain: int) -> None:
        pass

    def forget(self, variance: int) -> None:
        pass

    def doubt(self, share: int) -> None:
        pass
