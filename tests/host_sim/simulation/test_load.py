import math

import numpy as np
import pytest

from host_sim.cell import load_cell
from host_sim.errors import BmsError
from host_sim.simulation.load import Demand, Load, Situation
from host_sim.simulation.profiles import find_profile
from host_sim.simulation.traces import drive, read_trace


def serve(cell, plant, demand, limit_w=math.inf, step_s=1.0):
    situation = Situation(cell, step_s, np.random.default_rng(1), plant)
    Load(situation, guards_voltage=True).serve(demand, limit_w, limit_w, 25.0)
    return situation.current_a, sum(situation.plant.cell_v)


def play(cell, plant, name, hours, step_s=60.0, seed=1):
    situation = Situation(cell, step_s, np.random.default_rng(seed), plant)
    load, demands = Load(situation, guards_voltage=True), find_profile(name)[0](situation)
    rows = []
    for _ in range(round(hours * 3600 / step_s)):
        load.serve(next(demands), math.inf, math.inf, 25.0)
        rows.append([situation.current_a, *situation.plant.soc, *situation.plant.cell_v])
    return np.array(rows).T


@pytest.mark.parametrize("step_s", [0.01, 60.0])
@pytest.mark.parametrize(
    ("demand", "limit_w", "power_w"),
    [(Demand(-20, True), 99, -20), (Demand(10, True), 4, 4), (Demand(-9), 5, -5), (Demand(-9), 0, 0)],
)
def test_power_is_the_lesser_of_demand_and_limit(cell, make_plant, step_s, demand, limit_w, power_w):
    current_a, voltage_v = serve(cell, make_plant(soc=0.6), demand, limit_w, step_s)
    assert current_a * voltage_v == pytest.approx(power_w, rel=0.002)


def test_an_impossible_demand_gets_what_the_voltage_allows(cell, make_plant):
    assert serve(cell, make_plant(soc=0.3), Demand(-1e6, True), step_s=10)[1] == pytest.approx(cell.v_min, abs=0.005)
    assert serve(cell, make_plant(soc=0.9), Demand(1e6))[1] == pytest.approx(cell.v_max, abs=0.002)


@pytest.mark.parametrize("cell_name", ["panasonic-18650pf", "a123-lfp"])
@pytest.mark.parametrize("name", ["ev", "pv", "pulse"])
def test_built_in_profiles_keep_cycling(make_plant, cell_name, name):
    cell = load_cell(cell_name)
    current_a, soc, voltage_v = play(cell, make_plant(cell=cell), name, hours=24 * 10)
    second_half = slice(len(soc) // 2, None)
    assert 0.05 < soc[second_half].min() < 0.4
    assert 0.9 < soc[second_half].max() < 1.02
    assert cell.v_min - 0.01 < voltage_v.min() < voltage_v.max() < cell.v_max + 0.01
    assert (current_a[second_half] == 0).any()


@pytest.mark.parametrize("name", ["ev", "pv", "pulse"])
def test_profiles_follow_their_seed(cell, make_plant, name):
    first, same, other = (play(cell, make_plant(soc=0.5), name, 1, seed=seed)[0].tolist() for seed in (1, 1, 2))
    assert first == same != other


def test_a_trace_repeats_with_its_charge_conserved(cell, make_plant, tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("time_s,current_a\n10,99\n11.5,-2\n14,1\n")
    assert find_profile(path)[1] == 4 / 3600
    assert play(cell, make_plant(), path, 8 / 3600, step_s=1)[0] == pytest.approx([-2, -0.5, 1, 1] * 2)


def test_a_car_on_a_speed_trace_stops_to_recharge(cell, make_plant, tmp_path):
    path = tmp_path / "motorway.csv"
    path.write_text("time_s,speed_kmh\n0,120\n600,120\n")
    soc = play(cell, make_plant(), path, 6)[1]
    assert 0.07 < soc.min() <= 0.1
    assert soc.max() > 0.95


def test_a_car_uses_about_150_wh_a_kilometre_at_100_kmh():
    trace = drive(np.array([0.0, 36.0]), np.full(2, 100 / 3.6))
    assert -trace.values[0] * 30_000 * 36 / 3600 == pytest.approx(150, rel=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,speed\n0,0\n1,1\n", "one of current_a"),
        ("time_s,power_w\n0,0\n", "at least one second"),
        ("time_s,power_w\n0,0\n2,0\n2,1\n", "must rise"),
        ("time_s,speed_mps\n0,0\n9,130\n", "check its unit"),
    ],
)
def test_bad_traces_name_the_cause(tmp_path, text, message):
    (tmp_path / "trace.csv").write_text(text)
    with pytest.raises(BmsError, match=message):
        read_trace(tmp_path / "trace.csv")
