"""Real exports against their manifest, and one made-up test written under the headers of other versions."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from openpyxl import Workbook

from host_sim.errors import BmsError
from host_sim.logs import read_log

START = datetime(2024, 3, 4, 23, 58)
CURRENT_A = np.repeat([0, 1.5, 0, -2.5], 10)
TIME_S = 10.0 * np.arange(1, 41)
VOLTAGE_V = np.round(3.7 + 0.03 * CURRENT_A + np.cumsum(CURRENT_A) / 1000, 4)

LAYOUTS = {
    "arbin": (
        "Data_Point,Test_Time,DateTime,Step_Time,Current,Voltage,dV/dt,Temperature",
        "{k},{s},{unix},{step},{a},{v},0,25",
    ),
    "arbin aux": ("Test_Time(s),Date_Time,Current(A),Voltage(V),Aux_Temperature(¡æ)_1", "{s},{serial},{a},{v},25"),
    "basytec": (
        "~Time[h] DataSet DateTime t-Step[h] Command U[V] I[A] T1[°C]",
        "{h} {k} {at:%d.%m.%Y %X} 0 {word} {v} {a} 25",
    ),
    "biologic": (
        "mode\tox/red\ttime/s\tcontrol/V/mA\tEwe/V\tI Range\t<I>/mA\t|I|/A\t",
        "1\t0\t{s:E}\t9\t{v:E}\t41\t{ma:E}\t0",
    ),
    "biologic dates": ("Ns\ttime/s\tEcell/V\tI/mA", "0\t{at:%m/%d/%Y %X}.0000\t{v}\t{ma}"),
    "bitrode": (
        '"Total Time, S","Loop Counter #1","Current, A","Voltage, V","Temperature A1, °C",Mode',
        "{s},1,{a},{v},25,{word}",
    ),
    "bitrode clock": ('"Total Time, (h:m:s)","Current, A","Voltage, V"', '="{clock}",{a},{v}'),
    "digatron": (
        "Timestamp,Step Duration#s,Program Duration#s,Voltage#V,Current#A,T1#degC",
        "{at}+01:00,{step},{s},{v},{a},25",
    ),
    "digatron german": (
        "Zeitstempel;Zustand;Schrittzeit;Progr. Zeit;Spannung;Strom\n;;;;[V];[A]",
        "{at:%d-%m-%Y %X};PAU;0;{clock};{v};{a}",
    ),
    "digatron ms": ("Zeit;Programmdauer;Spannung;Strom", "{at};{ms};{v};{a}"),
    "maccor minutes": (
        "Rec\tTestTime\tStepTime\tCurrent [A]\tVoltage [V]\tMd\tDPT Time",
        "{k}\t{min}\t0\t{size}\t{v}\t{letter}\t{at:%m/%d/%Y %X}",
    ),
    "maccor mV": (
        "Rec#\tTest (Min)\tStep (Min)\tmAmp-hr\tmAmps\tVolts\tState",
        "{k}\t{min}\t0\t0\t{size_ma}\t{mv}\t{letter}",
    ),
    "neware": (
        "Record Index,Status,Cur(mA),Voltage(V),Relative Time(h:min:s.ms),Absolute Time",
        "{k},{word},{ma},{v},{step_clock},{at}",
    ),
    "neware chinese": (
        "数据序号,工步类型,时间,总时间,电流(mA),电压(V),绝对时间,温度(℃)",
        "{k},{hanzi},{step_clock},{clock},{size_ma},{v},{at},25",
    ),
    "neware nested": (
        "Cycle ID\tCap_Chg(mAh)\n\tStep ID\tStep Name\n\t\tRecord ID\tTime(H:M:S:ms)\tVol(mV)\tCur(mA)\tRealtime",
        "{summary}\t\t{k}\t{step_clock}:000\t{mv}\t{size_ma}\t{at}",
    ),
    "novonix": (
        "Date and Time,Run Time (h),Current (A),Potential (V),Circuit Temperature (°C)",
        "{at:%m/%d/%Y %I:%M:%S %p},{h},{a},{v},40",
    ),
    "landt": ("Record,TestTime/Sec,StepTime/Sec,Current/uA,Voltage/V", "{k},{s},{step},{ua},{v}"),
    "bdf": (
        "Test Time / s,Unix Time / s,Voltage / V,Current / A,Ambient Temperature / degC,Surface Temperature / degC",
        "{s},{unix},{v},{a},9,25",
    ),
    "logger": ("millis,busVoltage_V,shuntVoltage_mV,current_mA,power_mW,tempC", "{ms},{v},1,{ma},0,25"),
    "french": ("Date;Heure;Tension (V);Intensité (A);Température (°C)", "{at:%d/%m/%Y};{at:%X};{v};{a};25"),
}


def fields(k):
    s, a, v = TIME_S[k].item(), CURRENT_A[k].item(), VOLTAGE_V[k].item()
    step, way, at = 10 * (k % 10 + 1), int(np.sign(a)), START + timedelta(seconds=s)
    word = ("Rest", "CC_Chg", "CC_DChg")[way]
    times = {"s": s, "ms": int(1000 * s), "min": s / 60, "h": s / 3600, "step": step, "clock": timedelta(seconds=s)}
    dates = {"at": at, "unix": 1709596680 + s, "serial": 45355.99 + s / 86400, "step_clock": timedelta(seconds=step)}
    values = {"a": a, "ma": 1000 * a, "ua": 1e6 * a, "size": abs(a), "size_ma": 1000 * abs(a), "v": v, "mv": 1000 * v}
    states = {"word": word, "letter": "RCD"[way], "hanzi": ("搁置", "恒流充电", "恒流放电")[way]}
    return times | dates | values | states | {"k": k, "summary": "" if k % 10 else f"\t{k}\t{word}\n"}


def assert_is_the_test(log):
    assert log.time_s - log.time_s[0] == pytest.approx(TIME_S - 10, abs=1e-3)
    assert log.current_a.tolist() == CURRENT_A.tolist()
    assert log.voltage_v == pytest.approx(VOLTAGE_V)


@pytest.mark.parametrize("locale", ["english", "local"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_versions_and_locales(tmp_path, layout, locale):
    header, row = LAYOUTS[layout]
    body = "".join(row.format(**fields(k)) + "\n" for k in range(40))
    encoding = "utf-8"
    if locale == "local":
        encoding = "gbk" if "chinese" in layout else "cp1252"
        if "," not in row and "%d.%m" not in row:
            body = body.replace(".", ",")
    (tmp_path / "export.txt").write_text(f"Test of cell 7\nCurrent: 1.5 A\n\n{header}\n{body}", encoding)
    log = read_log(tmp_path / "export.txt")
    assert_is_the_test(log)
    assert (log.temperature_c.tolist() == [25] * 40) if row.endswith(("25", "25,{word}")) else log.temperature_c is None


def test_a_workbook_is_read_from_the_sheets_that_hold_the_records(tmp_path):
    book = Workbook()
    book.active.append(["Step Time", "Voltage(V)", "Current(A)"])
    book.active.append(["01:00:00", 4.2, 1.5])
    book.create_sheet("Empty")
    for name, rows in (("Channel_1", range(25)), ("Channel_2", range(25, 40))):
        sheet = book.create_sheet(name)
        sheet.append(["Total Time", "Date", "Current\n(A)", "Voltage(V)"])
        for row in map(fields, rows):
            sheet.append([row["clock"], row["at"], row["a"], row["v"]])
    book.save(tmp_path / "book.xlsx")
    assert_is_the_test(read_log(tmp_path / "book.xlsx"))
    assert len(read_log(tmp_path / "book.xlsx", sheet="channel_2").time_s) == 15
    with pytest.raises(BmsError, match="no sheet 'Data', only 'Sheet', 'Empty'"):
        read_log(tmp_path / "book.xlsx", sheet="Data")
    book.active["XFD1048576"] = "a slip"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(BmsError, match="reaches XFD1048576"):
        read_log(tmp_path / "book.xlsx")


def test_every_real_export_gives_its_right_answer(data_dir):
    files = json.loads((data_dir / "MANIFEST.json").read_text())["files"]
    exports = {name: entry["truth"] for name, entry in files.items() if name.startswith("exports/")}
    assert len(exports) >= 15
    for name, truth in exports.items():
        log = read_log(data_dir / name, drop_outs="keep")
        whole = truth["rows"] - truth["backward_times"]
        assert whole - truth["repeated_times"] <= len(log.time_s) <= whole, name
        assert np.ptp(log.time_s) == pytest.approx(truth["time_span_s"], abs=1e-3), name
        voltage_v = log.cell_v[:, 0] if truth["columns"][2].startswith("cell") else log.voltage_v
        assert voltage_v[[0, -1]] == pytest.approx([truth["first_v"], truth["last_v"]]), name
        logged_a = -log.current_a if "magnitude" in truth["current_sign"] else log.current_a
        extremes = [truth["logged_current_min_a"], truth["logged_current_max_a"]]
        assert [logged_a.min(), logged_a.max()] == pytest.approx(extremes), name
