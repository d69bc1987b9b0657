"""When each step is due, and how well the loop keeps up."""

import time

# After a stall the missed steps are run back to back, so that no time goes uncounted. Beyond this many the loop
# gives up on them: a backlog that only grows would in the end be mistaken for a wrap of the tick counter.
MAX_BACKLOG_STEPS = 100
_COUNT_MASK = 0x1FFFFFFF  # counters wrap before they would become heap integers


class Schedule:
    """A fixed period that does not drift: each deadline follows from the last deadline, not from the clock."""

    def __init__(self, period_ms: int) -> None:
        self._period_ms = period_ms
        self._due_ms = time.ticks_ms()
        self.steps = 0
        self.overruns = 0
        self.worst_step_us = 0

    def slack_ms(self) -> int:
        """Time until the next step is due; zero or less when it is."""
        return time.ticks_diff(self._due_ms, time.ticks_ms())

    def finish_step(self, step_us: int) -> None:
        """Account for one step. It is an overrun if it ended after the next was due."""
        self.steps = (self.steps + 1) & _COUNT_MASK
        self.worst_step_us = max(self.worst_step_us, step_us)
        self._due_ms = time.ticks_add(self._due_ms, self._period_ms)
        late_ms = -self.slack_ms()
        if late_ms > 0:
            dropped = max(0, late_ms // self._period_ms - MAX_BACKLOG_STEPS)
            self._due_ms = time.ticks_add(self._due_ms, dropped * self._period_ms)
            self.overruns = (self.overruns + 1 + dropped) & _COUNT_MASK
