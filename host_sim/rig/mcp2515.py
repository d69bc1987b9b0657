"""A model of the MCP2515's sending side, with its first buffer."""

from collections.abc import Callable

_STATUS, _CONTROL, _CNF3, _CNF2, _CNF1, _BUFFER = 0x0E, 0x0F, 0x28, 0x29, 0x2A, 0x30
_RESET, _WRITE, _READ, _LOAD, _SEND = 0xC0, 0x02, 0x03, 0x40, 0x81
_PENDING = 0x08
_CONFIGURING = 0x80
_BUS_RATE = 500_000


class Mcp2515:
    """A frame reaches `receive` only at the bus's bit rate, and only while something there `acknowledges`."""

    def __init__(self, crystal_hz: float, receive: Callable[[int, bytes], None]) -> None:
        self.acknowledges = True
        self._crystal_hz, self._receive = crystal_hz, receive
        self._bytes: list[int] = []
        self.reset()

    def reset(self) -> None:
        self.registers = bytearray(128)
        self.registers[_STATUS], self.registers[_CONTROL] = _CONFIGURING, 0x87

    @property
    def bit_rate(self) -> float:
        first, second, third = (self.registers[at] for at in (_CNF1, _CNF2, _CNF3))
        phase1 = (second >> 3 & 7) + 1
        phase2 = (third & 7) + 1 if second & 0x80 else max(phase1, 2)
        return self._crystal_hz / (2 * ((first & 63) + 1) * (1 + (second & 7) + 1 + phase1 + phase2))

    def select(self) -> None:
        """A falling edge on CS."""
        self._bytes = []

    def exchange(self, byte: int) -> int:
        sent = self._bytes
        sent.append(byte)
        if sent == [_RESET]:
            self.reset()
        elif sent == [_SEND]:
            self.registers[_BUFFER] |= _PENDING
        elif sent[0] == _LOAD and len(sent) > 1:
            self._store(_BUFFER + len(sent) - 1, byte)
        elif sent[0] == _WRITE and len(sent) > 2:
            self._store(sent[1] + len(sent) - 3, byte)
        elif sent[0] == _READ and len(sent) > 2:
            return self.registers[(sent[1] + len(sent) - 3) % 128]
        self.transmit()
        return 0

    def transmit(self) -> None:
        control, high, low, _, _, length, *data = self.registers[_BUFFER : _BUFFER + 14]
        if control & _PENDING and self.registers[_STATUS] == 0 and self.acknowledges and self.bit_rate == _BUS_RATE:
            self.registers[_BUFFER] &= ~_PENDING
            self._receive(high << 3 | low >> 5, bytes(data[: length & 15]))

    def _store(self, register: int, value: int) -> None:
        locked = _CNF3 <= register <= _CNF1 and self.registers[_STATUS] != _CONFIGURING
        if not locked and not (register > _BUFFER and self.registers[_BUFFER] & _PENDING):
            self.registers[register % 128] = value
        self.registers[_STATUS] = self.registers[_CONTROL] & 0xE0
