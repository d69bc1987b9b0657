import pytest

from host_sim.errors import BmsError
from host_sim.logs import Log, read_log

HEADER = "time_s,current_a,voltage_v\n"
CLEAN = HEADER + "0,0,4.1\n1.5,-2,4.0\n"


def read(tmp_path, content):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ", ").upper(),
        "\n" + CLEAN + ",,\n\n",
        'note,voltage_v,"time_s",current_a\n"a, b",4.1,0,0\n\xb5,"4.0",1.5,-2'.encode("cp1252"),
    ],
)
def test_ordinary_ways_of_saving_read_alike(tmp_path, content):
    log = read(tmp_path, content)
    assert (log.time_s.tolist(), log.current_a.tolist(), log.voltage_v.tolist()) == ([0, 1.5], [0, -2], [4.1, 4.0])
    assert log.temperature_c is None


def test_cells_are_ordered_by_number(tmp_path):
    log = read(tmp_path, "time_s,current_a,voltage_v,cell2_v,cell1_v,cell1_soc\n0,0,7,3.6,3.4,0.5\n")
    assert log.series_v.tolist() == [[3.4, 3.6]]


def test_a_repeated_time_is_dropped_with_a_note(tmp_path):
    log = read(tmp_path, CLEAN + "1.5,0,4.05\n")
    assert log.current_a.tolist() == [0, -2]
    assert "dropped 1" in log.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        ("Title\n" + CLEAN, "line 1 should be a header"),
        (CLEAN.replace(",", ";").replace(".", ","), "voltage_v is '4,1'"),
        ("time_s,voltage_v\n0,4\n", "no column current_a"),
        (HEADER.strip() + ",current_a\n0,0,4,1\n", "current_a twice"),
        (CLEAN + "2,-2", "line 4: 2 values"),
        (CLEAN + "2,-2,5,3,9\n", "line 4: 5 values"),
        (CLEAN + "2,,4\n", "line 4: current_a is empty"),
        (CLEAN + "2,0,nan\n", "line 4: voltage_v is 'nan'"),
        (CLEAN + "1,0,4\n", "1.5 is followed by 1"),
        (HEADER.strip() + ",cell1_v,cell3_v\n0,0,7,3.5,3.5\n", "none left out"),
        pytest.param(bytes(200_000), "is it a CSV file", id="binary"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(BmsError, match=message):
        read(tmp_path, content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(BmsError, match=r"cannot read .*none\.csv"):
        read_log(tmp_path / "none.csv")


@pytest.mark.parametrize(("current_a", "message"), [([0], "shape"), ([0, float("inf")], "row 2")])
def test_arrays_are_checked_too(current_a, message):
    with pytest.raises(BmsError, match=message):
        Log([0, 1], current_a, [4, 4])
