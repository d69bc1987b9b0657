"""The serial link on the board's console. Ctrl-C stays enabled, so mpremote can always get in."""

import select
import sys

from . import framing
from .responder import Responder

_BURST_BYTES = 64  # bounds how long a flood of input can keep the caller from its clock
# A console only says whether it has any room, and a write that does not fit can block for half a second. USB empties
# its buffer in packets of this size, so while every write is one packet, any room is room enough.
_PACKET_BYTES = 64
_BURST_PACKETS = 2


class Link:
    def __init__(self, responder: Responder) -> None:
        self._responder = responder
        self._decoder = framing.Decoder()
        self._byte = bytearray(1)
        self._input = select.poll()
        self._input.register(sys.stdin, select.POLLIN)
        self._output = select.poll()
        self._output.register(sys.stdout, select.POLLOUT)
        self._reply = b""
        self._sent = 0

    def serve(self, wait_ms: int) -> None:
        """Wait up to `wait_ms` for the console, and do a little: neither half a frame nor a deaf host blocks it."""
        if self._reply:
            self._send(wait_ms)
            wait_ms = 0
        byte = self._byte
        ready = self._input.ipoll
        read = sys.stdin.buffer.readinto
        feed = self._decoder.feed
        for _ in range(_BURST_BYTES):
            for _event in ready(wait_ms):
                break
            else:
                return
            wait_ms = 0
            if not read(byte):
                sys.exit()  # only the unix port's console can close
            request = feed(byte[0])
            if request:
                reply = self._responder.answer(request)
                if reply and reply is not self._reply:  # what is left of an earlier answer is no longer wanted
                    self._reply, self._sent = reply, 0
                    self._send(0)
                return

    def _send(self, wait_ms: int) -> None:
        for _ in range(_BURST_PACKETS):
            for _event in self._output.ipoll(wait_ms):
                break
            else:
                return
            wait_ms = 0
            packet = self._reply[self._sent : self._sent + _PACKET_BYTES]
            sys.stdout.buffer.write(packet + b"\n" * (_PACKET_BYTES - len(packet)))
            self._sent += _PACKET_BYTES
            if self._sent >= len(self._reply):
                self._reply = b""
                return
