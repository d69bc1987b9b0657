import pytest

from ports import schedule

WRAP = 1 << 30


class Clock:
    """MicroPython's wrapping tick functions over a time that the test advances."""

    def __init__(self, now_ms):
        self.now_ms = now_ms

    def ticks_ms(self):
        return self.now_ms % WRAP

    def ticks_add(self, ticks, delta):
        assert abs(delta) < WRAP // 2
        return (ticks + delta) % WRAP

    def ticks_diff(self, end, start):
        return (end - start + WRAP // 2) % WRAP - WRAP // 2


@pytest.fixture(params=[0, WRAP - 95], ids=["from boot", "across the tick wrap"])
def clock(request, monkeypatch):
    clock = Clock(request.param)
    monkeypatch.setattr(schedule, "time", clock)
    return clock


def run(clock, durations_ms):
    loop, origin_ms, starts_ms = schedule.Schedule(10), clock.now_ms, []
    for duration_ms in durations_ms:
        clock.now_ms += max(0, loop.slack_ms())
        starts_ms.append(clock.now_ms - origin_ms)
        clock.now_ms += duration_ms
        loop.finish_step(1000 * duration_ms)
    return loop, starts_ms


def test_steps_do_not_drift(clock):
    loop, starts_ms = run(clock, [3, 7, 10, 0] * 10)
    assert starts_ms == list(range(0, 400, 10))
    assert (loop.steps, loop.overruns, loop.worst_step_us) == (40, 0, 10_000)


def test_a_step_just_too_long_is_one_overrun(clock):
    assert run(clock, [11, 1, 1])[0].overruns == 1


def test_the_steps_missed_in_a_stall_are_made_up(clock):
    loop, starts_ms = run(clock, [150] + [0] * 20)
    assert starts_ms == [0] + [150] * 15 + list(range(160, 210, 10))
    assert loop.overruns == 14


def test_a_loop_that_never_keeps_up_has_a_bounded_backlog(clock):
    loop, _ = run(clock, [30] * 1000)
    assert -loop.slack_ms() == 10 * schedule.MAX_BACKLOG_STEPS
    assert loop.overruns == 3000 - schedule.MAX_BACKLOG_STEPS
