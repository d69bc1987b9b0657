"""The serial link on the board's console. Ctrl-C stays enabled, so mpremote can always get in."""

import select
import sys

from . import framing
from .responder import Responder

_BURST_BYTES = 64  # bounds how long a flood of input can keep the caller from its clock


class Link:
    def __init__(self, responder: Responder) -> None:
        self._responder = responder
        self._decoder = framing.Decoder()
        self._byte = bytearray(1)
        self._poll = select.poll()
        self._poll.register(sys.stdin, select.POLLIN)

    def serve(self, wait_ms: int) -> None:
        """Wait up to `wait_ms` for input, and answer at most one request. Half a frame never blocks."""
        byte = self._byte
        ready = self._poll.ipoll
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
                sys.stdout.buffer.write(self._responder.answer(request))
                return
