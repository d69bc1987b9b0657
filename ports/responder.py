"""The board's answers to the host's requests."""

import io
import struct

from bms_core import Bms

from . import framing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from .schedule import Schedule

_RECORD_CHUNK_BYTES = 768
_STALE_WINDOW = 1024  # a request up to this far behind the last one is an old copy, not a new host


class Responder:
    """Acts on each request once, however often it arrives.

    The host's readings go to a core of their own, made by START. They never reach the core of the main loop.
    """

    def __init__(self, config: "dict[str, Any]", schedule: "Schedule | None" = None) -> None:
        self._config = config
        self._schedule = schedule
        self._lockstep: Bms | None = None
        self._sequence = -1
        self._reply = b""

    def answer(self, request: framing.Frame) -> bytes:
        """The bytes to send back; none if the frame is to be ignored."""
        if request.kind & framing.REPLY:
            return b""
        sequence = request.sequence & framing.SEQUENCE_MASK
        if request.version != framing.VERSION:
            return framing.encode(framing.FAILED, sequence, b"another protocol version")
        behind = (self._sequence - sequence) & framing.SEQUENCE_MASK
        if self._reply and behind < _STALE_WINDOW:
            return b"" if behind else self._reply
        if behind != framing.SEQUENCE_MASK:
            self._lockstep = None  # not the next request: the run that it belonged to is broken
        self._sequence = sequence
        try:
            self._reply = framing.encode(request.kind | framing.REPLY, sequence, self._act(request))
        except Exception as error:  # whatever the host asks, the main loop goes on
            self._lockstep = None
            reason = "%s: %s" % (type(error).__name__, error)
            self._reply = framing.encode(framing.FAILED, sequence, reason.encode())
        return self._reply

    def _act(self, request: framing.Frame) -> bytes:
        if request.kind == framing.STEP:
            return self._step(request.payload)
        if request.kind == framing.START:
            self._lockstep = None  # frees the last one first
            bms = self._lockstep = Bms(self._config)
            return struct.pack(framing.START_FORMAT, len(bms.inputs), len(bms.outputs))
        if request.kind == framing.STATUS:
            loop = self._schedule
            counts = (loop.steps, loop.overruns, loop.worst_step_us) if loop else (0, 0, 0)
            return struct.pack(framing.STATUS_FORMAT, *counts)
        if request.kind == framing.DESCRIBE:
            with open(framing.RECORD_PATH, "rb") as record:
                record.seek(struct.unpack(framing.OFFSET_FORMAT, request.payload)[0])
                return bytes(record.read(_RECORD_CHUNK_BYTES))
        raise ValueError("unknown request")

    def _step(self, inputs: bytes) -> bytes:
        bms = self._lockstep
        if bms is None:
            raise RuntimeError("no run in progress; the board has restarted, or another program is using it")
        if len(inputs) != 4 * len(bms.inputs):
            raise ValueError("wrong number of inputs")
        io.BytesIO(inputs).readinto(bms.inputs)
        bms.step()
        bms.idle()
        return bytes(bms.outputs)
