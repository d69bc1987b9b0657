from types import SimpleNamespace

import pytest


@pytest.fixture
def release(deployed, monkeypatch):
    """Release the watchdog on a stand-in for that chip, and return what was done to it."""

    def run(platform, chip):
        done = SimpleNamespace(
            timeouts=[], fed=[], timers=[], mem32=dict.fromkeys((0x40058000, 0x400D8000), 0x47001234)
        )
        done.WDT = lambda timeout: done.timeouts.append(timeout) or SimpleNamespace(feed=lambda: done.fed.append(1))
        done.Timer = lambda unit, period, callback: done.timers.append((period, callback))
        system = SimpleNamespace(platform=platform, implementation=SimpleNamespace(_machine=f"A board with {chip}"))
        monkeypatch.setattr(deployed.watchdog, "machine", done)
        monkeypatch.setattr(deployed.watchdog, "sys", system)
        deployed.watchdog.release()
        return done

    return run


@pytest.mark.parametrize(("chip", "control"), [("RP2040", 0x40058000), ("RP2350", 0x400D8000)])
def test_an_rp2s_is_switched_off(release, chip, control):
    changed = {address: value for address, value in release("rp2", chip).mem32.items() if value != 0x47001234}
    assert changed == {control: 0x07001234}


def test_an_esp32s_is_put_off_for_a_day(release):
    assert release("esp32", "ESP32").timeouts == [86_400_000]


def test_a_pyboards_is_fed_by_a_timer(release):
    done = release("pyboard", "STM32F405RG")
    [(period_ms, callback)] = done.timers
    callback(None)
    assert done.fed
    assert period_ms < done.timeouts[0] <= 32_768
