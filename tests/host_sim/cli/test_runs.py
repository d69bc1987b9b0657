import pkgutil
import subprocess
import sys

import pytest

from host_sim import cli
from host_sim.cli import main
from host_sim.targets.core import CPythonCore

REQUIRED = {"time_s", "soc", "soc_sigma", "soh", "r0_ohm", "charge_limit_w", "discharge_limit_w"}
COMMANDS = [m.name for m in pkgutil.iter_modules(cli.__path__) if m.name in cli.build_parser().format_help().split()]


@pytest.fixture
def replay(tmp_path):
    (tmp_path / "log.csv").write_text("time_s,current_a,voltage_v,soc_ref\n5,0,3.8,0.6\n9.5,-1,3.75,0.6\n")
    return ["replay", str(tmp_path / "log.csv"), "--cell", "panasonic-18650pf"]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"bms {command}" in capsys.readouterr().out.lower().partition("example")[2]


def test_help_does_not_wait_for_numpy():
    code = "import sys, host_sim.cli as cli; cli.build_parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_replay_writes_a_row_a_step_on_the_logs_clock(replay, tmp_path, capsys):
    assert main([*replay, "--out", str(tmp_path / "out.csv")]) == 0
    header, *rows = (line.split(",") for line in (tmp_path / "out.csv").read_text().splitlines())
    assert set(header) >= REQUIRED
    assert [row[0] for row in rows] == ["5", "6", "7", "8", "9", "10"]
    printed = capsys.readouterr()
    assert "RMSE" in printed.out
    assert printed.err == "bms: note: the log has no temperature_c; assuming 25 C\n"


def test_an_input_is_never_the_output(replay, capsys):
    assert main([*replay, "--out", replay[1]]) == 1
    assert main(["simulate", "--profile", replay[1], "--out", replay[1]]) == 1
    assert capsys.readouterr().err.count("would overwrite the input") == 2


def test_an_interrupted_run_leaves_no_file(replay, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(CPythonCore, "run", interrupt)
    assert main([*replay, "--out", str(tmp_path / "out.csv")]) == 130
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_simulate_takes_the_truth_from_its_options_and_repeats_exactly(tmp_path):
    words = "simulate --hours 0.02 --true-soc 0.4 --true-soh 0.8 --ambient-c 5 --current-offset-a 0.5 --out"
    for name in ("a.csv", "b.csv"):
        assert main([*words.split(), str(tmp_path / name)]) == 0
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()
    header, row = (line.split(",") for line in (tmp_path / "a.csv").read_text().splitlines()[:2])
    first = dict(zip(header, map(float, row), strict=True))
    assert set(first) >= REQUIRED
    assert [first["soc_ref"], first["soh_ref"], first["ambient_c"]] == [0.4, 0.8, 5]
    assert first["current_a"] == pytest.approx(0.5, abs=0.03)
