"""The hardware watchdog, and the way past it for someone at the prompt.

MicroPython cannot stop a watchdog, and one that runs on would reset the board in the middle of a flash.
"""

import sys

import machine

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_RP2040_CONTROL = 0x40058000
_RP2350_CONTROL = 0x400D8000
_RP2_ENABLE = 1 << 30
_ESP32_PAUSE_MS = 24 * 3600 * 1000
_STM32_LONGEST_MS = 32_000

_feeder: "Any" = None


def start(timeout_ms: int) -> "Callable[[], None]":
    """Arm the watchdog, and return the function that feeds it."""
    if _feeder:
        _feeder.deinit()
    return machine.WDT(timeout=timeout_ms).feed


def release() -> None:
    """Call this only with every switch off. The host calls it again after its soft reset, which ends timers."""
    global _feeder
    system: "Any" = sys
    if system.platform == "rp2":
        control = _RP2350_CONTROL if "RP2350" in system.implementation._machine else _RP2040_CONTROL
        machine.mem32[control] &= ~_RP2_ENABLE
    elif system.platform == "esp32":
        start(_ESP32_PAUSE_MS)
    else:
        feed = start(_STM32_LONGEST_MS)
        _feeder = machine.Timer(-1, period=1000, callback=lambda _: feed())
