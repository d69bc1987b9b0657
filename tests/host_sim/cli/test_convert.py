import numpy as np
import pytest

from host_sim.cli import main
from host_sim.logs import read_log

EXPORT = "Zeit [ms];Strom [mA];Zelle 1 [mV];Zelle 2 [mV];T1;T2\n0;0;3712;3700;20;22\n100;-1500,5;3650;3640;20;23\n"


@pytest.fixture
def export(tmp_path):
    (tmp_path / "export.txt").write_text(EXPORT)
    return str(tmp_path / "export.txt")


def test_a_clean_log_is_written_and_converts_to_itself(export, tmp_path, capsys):
    first, second = tmp_path / "a.csv", tmp_path / "b.csv"
    assert main(["convert", export, "--out", str(first)]) == 0
    assert "read 2 cells in series" in capsys.readouterr().err
    assert first.read_text().splitlines()[::2] == [
        "time_s,current_a,voltage_v,temperature_c,cell1_v,cell2_v,temperature1_c,temperature2_c",
        "0.1,-1.5005,7.29,21.5,3.65,3.64,20,23",
    ]
    assert main(["convert", str(first), "--out", str(second)]) == 0
    assert (second.read_text(), capsys.readouterr().err) == (first.read_text(), "")


@pytest.mark.parametrize("words", [["out.bdf.csv"], ["out.bdf.gz"], ["out.csv", "--format", "BDF"]])
def test_bdf_reads_back_and_says_what_it_left_out(export, tmp_path, capsys, words):
    out = tmp_path / words[0]
    assert main(["convert", export, "--out", str(out), *words[1:]]) == 0
    assert "left out those of its cells" in capsys.readouterr().err
    assert out.read_bytes().startswith(b"\x1f\x8b" if out.suffix == ".gz" else b"Test Time / s,Voltage / V,Current / A")
    for column in ("time_s", "current_a", "voltage_v", "thermometers_c"):
        assert np.array_equal(getattr(read_log(out), column), getattr(read_log(export), column))


def test_flags_reach_the_reader(export, tmp_path):
    flags = ["--current-unit", "UA", "--temperature-columns", "none", "--cell-columns", "Zelle 2,3"]
    assert main(["convert", export, "--out", str(tmp_path / "out.csv"), *flags]) == 0
    assert (tmp_path / "out.csv").read_text().splitlines()[-1] == "0.1,-0.0015005,7.29,3.64,3.65"


def test_a_refused_log_leaves_no_file_and_the_input_is_safe(export, tmp_path, capsys):
    wrong_unit = ["--cell", "panasonic-18650pf", "--current-unit", "A", "--time-unit", "s"]
    assert main(["convert", export, "--out", str(tmp_path / "out.csv"), *wrong_unit]) == 1
    assert "--current-unit mA" in capsys.readouterr().err
    assert main(["convert", export, "--out", export]) == 1
    assert [path.read_text() for path in tmp_path.iterdir()] == [EXPORT]
