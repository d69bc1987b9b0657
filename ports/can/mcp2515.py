"""Microchip's MCP2515 CAN controller, for sending at 500 kbit/s. It acknowledges other frames and ignores them."""

import time

from machine import SPI, Pin, SoftSPI
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_RESET = const(0xC0)
_READ = const(0x03)
_WRITE = const(0x02)
_LOAD_FIRST_BUFFER = const(0x40)
_SEND_FIRST_BUFFER = const(0x81)

_STATUS = const(0x0E)
_CONTROL = const(0x0F)
_TIMING = const(0x28)  # CNF3, CNF2, CNF1
_BUFFER_CONTROL = const(0x30)

_MODE = const(0xE0)
_NORMAL = const(0x00)
_CONFIGURING = const(0x80)
_PENDING = const(0x08)
_SPI_HZ = const(1_000_000)


class Mcp2515:
    def __init__(self, table: "dict[str, Any]") -> None:
        unit, sck, mosi, miso, select, routed = table["spi"]
        self._select = Pin(select, Pin.OUT, value=1)
        pins: "dict[str, Any]" = {"sck": Pin(sck), "mosi": Pin(mosi), "miso": Pin(miso)} if routed else {}
        self._spi = SoftSPI(baudrate=_SPI_HZ, **pins) if unit is None else SPI(unit, baudrate=_SPI_HZ, **pins)
        self._timing = bytes(table["timing"])

    def is_running(self) -> bool:
        """A chip that is not there reads as all zeros, which is also its normal mode; so the timing is checked too."""
        return self._read(_STATUS, 1)[0] & _MODE == _NORMAL and self._read(_TIMING, 3) == self._timing

    def start(self) -> None:
        """One move towards running. It takes two, as the chip needs a pause after a reset."""
        if self._read(_STATUS, 1)[0] & _MODE == _CONFIGURING:
            self._exchange(bytes((_WRITE, _TIMING)) + self._timing)
            self._exchange(bytes((_WRITE, _CONTROL, _NORMAL)))
        else:
            self._exchange(bytes((_RESET,)))

    def withdraw(self) -> bool:
        """Give up the last frame if nobody has acknowledged it, so that no old limit is sent later. Was there one?"""
        if not self._is_pending():
            return False
        self._exchange(bytes((_WRITE, _BUFFER_CONTROL, 0)))
        time.sleep_us(300)  # an attempt that is under way runs to its end
        return True

    def send(self, identifier: int, data: bytes) -> None:
        if not self._is_pending():
            self._exchange(bytes((_LOAD_FIRST_BUFFER, identifier >> 3, identifier << 5 & 0xE0, 0, 0, len(data))) + data)
            self._exchange(bytes((_SEND_FIRST_BUFFER,)))

    def _is_pending(self) -> bool:
        return bool(self._read(_BUFFER_CONTROL, 1)[0] & _PENDING)

    def _read(self, register: int, count: int) -> bytearray:
        return self._exchange(bytes((_READ, register)) + bytes(count))[2:]

    def _exchange(self, sent: bytes) -> bytearray:
        received = bytearray(len(sent))
        self._select(0)
        try:
            self._spi.write_readinto(sent, received)
        finally:
            self._select(1)
        return received
