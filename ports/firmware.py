"""The main loop."""

import time

from bms_core import Bms
from bms_core.inputs import MISSING, SLEPT_S

from .link import Link
from .responder import Responder
from .schedule import Schedule

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array
    from collections.abc import Callable
    from typing import Any


def no_sensors(inputs: "array[int]") -> None:
    """Report every reading as missing, so that the core never marks its outputs valid."""
    for slot in range(len(inputs)):
        inputs[slot] = MISSING
    inputs[SLEPT_S] = 0


def run(config: "dict[str, Any]", read_sensors: "Callable[[array[int]], None]" = no_sensors) -> None:
    """Step the core once a period and serve the link in the slack, until Ctrl-C."""
    bms = Bms(config)
    schedule = Schedule(config["step_ms"])
    link = Link(Responder(config, schedule))
    while True:
        if schedule.slack_ms() <= 0:
            started_us = time.ticks_us()
            read_sensors(bms.inputs)
            bms.step()
            schedule.finish_step(time.ticks_diff(time.ticks_us(), started_us))
        link.serve(max(0, schedule.slack_ms()))


def serve(config: "dict[str, Any]") -> None:
    """Serve the link alone, for a host that only borrows the processor."""
    link = Link(Responder(config))
    while True:
        link.serve(1000)
