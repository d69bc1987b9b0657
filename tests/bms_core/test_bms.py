import ast
import re
from pathlib import Path

import numpy as np
import pytest

import bms_core
from bms_core import Bms, slots
from tests.bms_core.support import drive, make_bms, make_config, run, truth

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


def test_what_was_learnt_carries_over_to_a_new_core():
    current_a, voltage_v, _ = truth(drive(2000, hold=3), 0.9, soh=0.85, growth=1.3)
    old, new = make_bms(), make_bms()
    run(old, current_a[:1500], voltage_v[:1500])
    for name, views in old.learnt().items():
        for source, target in zip(views, new.learnt()[name], strict=True):
            target[:] = source
    kept, restored = (run(bms, current_a[1500:], voltage_v[1500:]) for bms in (old, new))
    for name in ("soc", "display_soc"):
        assert np.abs(kept[name] - restored[name])[10:].max() < 0.005
    for name in ("soh", "current_offset_a", "r0_ohm"):
        assert restored[name][10] == pytest.approx(kept[name][10], rel=0.02)


def test_mistakes_in_a_call_are_named():
    with pytest.raises(ValueError, match="another version"):
        Bms({**make_config(), "version": 0})
    with pytest.raises(ValueError, match="2 readings given where the configuration has 3"):
        make_bms(cells=3).update(0, [3.7, 3.7], 25)
