from dataclasses import fields, replace

import numpy as np
import pytest

from host_sim.cell import Cell, builtin_names, load_cell, save_cell
from host_sim.errors import BmsError

SMALLEST = """version = 1
name = "Zelle für 25 °C"
capacity_ah = 2
v_min = 2.5
v_max = 4.2
max_charge_a = 1
max_discharge_a = 4
ocv_soc = [0, 0.5, 1]
ocv_v = [3.0, 3.7, 4.2]
r0_ohm = 0.05
error_v = 0.03
error_ratio = 0.3
"""


@pytest.mark.parametrize("name", builtin_names())
def test_builtin_cells_are_credited_and_survive_saving(name, tmp_path):
    cell = load_cell(name)
    assert cell.name == name
    assert "data:" in cell.credit
    save_cell(cell, tmp_path / "copy.toml", ['a note\nwith "anything" \0 in it'])
    copy = load_cell(tmp_path / "copy.toml")
    for field in fields(Cell):
        assert np.array_equal(getattr(copy, field.name), getattr(cell, field.name)), field.name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_editors_encoding(tmp_path, encoding, newline):
    (tmp_path / "c.toml").write_bytes(SMALLEST.replace("\n", newline).encode(encoding))
    cell = load_cell(tmp_path / "c.toml")
    assert (cell.name, cell.r0_ohm.tolist(), cell.tau_s) == ("Zelle für 25 °C", [[0.05]], ())


def test_a_cell_without_rc_pairs_survives_saving(tmp_path):
    path = tmp_path / "c.toml"
    path.write_text(SMALLEST, encoding="utf-8")
    save_cell(load_cell(path), path)
    assert load_cell(path).rc_ohm.shape == (0, 1, 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "version is missing"),
        ("version = 1", "version = 2", "reads version 1"),
        ("r0_ohm", "r0_ohms", "did you mean r0_ohm"),
        ("r0_ohm = 0.05", "", "missing r0_ohm"),
        ("0.05", "50", "r0_ohm has 50.*not milliohms"),
        ("0.05", "0", "r0_ohm must be above zero"),
        ("0.05", "0,05", "line 10.*decimal point"),
        ("0.05", '"0.05"', "r0_ohm must hold only numbers"),
        ("0.05", "nan", "r0_ohm has nan"),
        ("0.05", "[[0.05, 0.06]]", "r0_ohm has 1 x 2 values but needs 1 x 1"),
        ("0.05", "[[0.05, 0.06], [0.05]]", "rows of r0_ohm differ"),
        ("[0, 0.5, 1]", "[0, 50, 100]", "not a percentage"),
        ("[0, 0.5, 1]", "[0.1, 0.5, 1]", "must cover 0 to 1"),
        ("3.7,", "2.9,", "ocv_v must rise.*3 is followed by 2.9"),
        ("v_min = 2.5", "v_min = 4.3", "must be below v_max"),
        ("max_discharge_a = 4", "max_discharge_a = -4", "positive current"),
        ("capacity_ah = 2", "capacity_ah = true", "capacity_ah must hold only numbers"),
        ("capacity_ah = 2", "capacity_ah = [2]", "capacity_ah"),
        ("error_v = 0.03", "error_v = 0.03\ntau_s = [30]", "rc_ohm.*a table for each tau_s"),
        ("error_v = 0.03", "error_v = 0.03\nrc_ohm = 0.01", "rc_ohm needs tau_s"),
    ],
)
def test_mistakes_name_the_file_and_the_fix(tmp_path, old, new, message):
    (tmp_path / "c.toml").write_text(SMALLEST.replace(old, new), encoding="utf-8")
    with pytest.raises(BmsError, match=rf"c\.toml.*{message}"):
        load_cell(tmp_path / "c.toml")


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(BmsError, match="did you mean panasonic-18650pf"):
        load_cell("panasonic")


def test_cells_made_in_python_are_checked_too():
    with pytest.raises(BmsError, match="hysteresis_v"):
        replace(load_cell("a123-lfp"), hysteresis_v=0.3)
