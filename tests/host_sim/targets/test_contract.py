"""What every target promises."""

from contextlib import ExitStack

import numpy as np
import pytest

from bms_core.state import StateError
from host_sim.cli import main
from host_sim.targets import open_core
from host_sim.targets.relay import unix_board

COMPILED, UNIX, PICO = pytest.mark.compiled, pytest.mark.micropython, pytest.mark.pico


@pytest.mark.parametrize(
    ("target", "steps"),
    [
        ("cpython", 100),
        pytest.param("compiled", 2500, marks=COMPILED),
        pytest.param("micropython", 2500, marks=UNIX),
        pytest.param("serial", 300, marks=UNIX),
        pytest.param("pico", 40, marks=PICO),
    ],
)
def test_steps_and_batches_give_the_reference_bits(target, steps, config, inputs, expected, tmp_path, emulator_dir):
    with ExitStack() as stack:
        if target == "serial":
            target = stack.enter_context(unix_board(tmp_path))
        core = stack.enter_context(open_core(target, config))
        first = core.run(inputs[:10])
        with pytest.raises(ValueError, match="inputs a step"):
            core.step([0])
        assert core.run(inputs[:0]).shape == (0, expected.shape[1])
        single = [core.step(row) for row in inputs[10:20].tolist()]
        rest = core.run(np.asfortranarray(inputs[20:steps]))
        saved = core.save()
        with pytest.raises(StateError):
            core.restore(saved[:-1])
        core.restore(saved)
        resumed = core.run(inputs[:12])
    with open_core("cpython", config) as reference:
        reference.run(inputs[:steps])
        assert saved == reference.save()
        reference.restore(saved)
        assert np.array_equal(resumed, reference.run(inputs[:12]))
    assert first.dtype == rest.dtype == np.int32
    assert np.array_equal(np.vstack([first, single, rest]), expected[:steps])
    assert not list(tmp_path.iterdir())
    assert not emulator_dir.exists()


@pytest.mark.parametrize(
    ("target", "rows"),
    [
        pytest.param("compiled", None, marks=COMPILED),
        pytest.param("micropython", None, marks=UNIX),
        pytest.param("pico", 302, marks=PICO),
    ],
)
def test_a_measured_log_replays_to_the_same_bytes(target, rows, data_dir, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("".join((data_dir / "panasonic_18650pf/us06_25c.csv").read_text().splitlines(True)[:rows]))
    for name in ("cpython", target):
        out = str(tmp_path / name)
        assert main(["replay", str(log), "--cell", "panasonic-18650pf", "--target", name, "--out", out]) == 0
    result = (tmp_path / target).read_bytes()
    assert result.count(b"\n") > 300
    assert result == (tmp_path / "cpython").read_bytes()
