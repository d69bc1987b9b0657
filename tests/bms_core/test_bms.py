import ast
import re
from pathlib import Path

import pytest

import bms_core
from bms_core import Bms, slots
from tests.bms_core.support import CELL, make_bms, make_config, rest

SOURCES = sorted(Path(bms_core.__file__).parent.rglob("*.py"))


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.name)
def test_each_module_agrees_with_slots_py_and_imports_only_what_a_bare_board_has(path):
    source = path.read_text()
    for block in re.findall(r"# From slots.py.\n((?:_.*\n)+)", source):
        for name, value in re.findall(r"_(\w+) = const\((.*)\)", block):
            assert eval(value) == getattr(slots, name), name
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom) and node.col_offset == 0:
            for name in [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]:
                assert name.split(".")[0] in {"bms_core", "array", "math", "struct", "binascii", "io"}


def test_a_wrong_soc_is_caught_after_a_sleep_whichever_job_it_interrupts():
    for steps in range(25, 47):
        bms = make_bms()
        rest(bms, float(CELL.ocv(0.4)), steps)
        bms.update(0, float(CELL.ocv(0.8)), 25, slept_s=-1)
        result = rest(bms, float(CELL.ocv(0.8)), 20)
        assert result["valid"][-1]
        assert result["soc"][result["valid"] > 0] == pytest.approx(0.8, abs=0.03)


def test_mistakes_in_a_call_are_named():
    with pytest.raises(ValueError, match="another version"):
        Bms({**make_config(), "version": 0})
    with pytest.raises(ValueError, match="2 readings given where the configuration has 3"):
        make_bms(cells=3).update(0, [3.7, 3.7], 25)
