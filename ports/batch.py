"""Steps the core over blocks of rows from a pipe: the unix port's fast path. Never flashed.

Out: the numbers of inputs and outputs. Then, over and over, in: a row count and that many rows of inputs; out: as
many rows of outputs. Every number is a native int32. The host builds this file for each run, so both ends match.
"""

import io
import struct
import sys

from bms_core import Bms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def serve(config: "dict[str, Any]") -> None:
    bms = Bms(config)
    inputs, outputs, step, idle = bms.inputs, bms.outputs, bms.step, bms.idle
    receive, send = sys.stdin.buffer.read, sys.stdout.buffer.write
    send(struct.pack("ii", len(inputs), len(outputs)))
    results = io.BytesIO()
    store = results.write
    while header := receive(4):
        rows = struct.unpack("i", header)[0]
        load = io.BytesIO(receive(4 * len(inputs) * rows)).readinto
        results.seek(0)
        for _ in range(rows):
            load(inputs)
            step()
            idle()
            store(outputs)
        size = results.tell()
        results.seek(0)
        send(results.read(size))
