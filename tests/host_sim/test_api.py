from pathlib import Path

import host_sim


def test_every_name_is_there_and_documented():
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text("utf-8")
    for name in dir(host_sim):
        assert callable(getattr(host_sim, name))
        assert name in page
    assert not hasattr(host_sim, "nothing")
