"""`--set` and a sweep's axes: groups of users, and the keys of link logs."""

import json
from pathlib import Path

import pytest

from aoi_gym import InputError, Scenario, Trace, load_scenario
from aoi_gym.experiments.sweep.axes import read_axes, scenario_at
from aoi_gym.scenario.loading import save_scenario
from helpers import aoi

pytestmark = pytest.mark.filterwarnings("error::aoi_gym.AoIGymWarning")


def plant(count=8, success=0.8):
    rows = f"aoi,alarm,,1,0.9\naoi,sensor,{count},1,{success}\naoi,sensor-2024,,1,0.7\n"
    Path("plant.csv").write_text("kind,name,count,q,p\n" + rows)
    return load_scenario("plant.csv")


def along(axis, values, source):
    (axis,) = read_axes({axis: values}, [source], {}, {})
    return [scenario_at([(axis, value)], source) for value in axis.values]


@pytest.mark.parametrize("count", [1, 3, 12])
def test_a_groups_keys_act_as_they_would_in_the_file(count):
    changed = load_scenario(plant(), {"sensor.p": "0.5", "sensor.count": str(count)})
    assert changed == plant(count, 0.5)


def test_a_group_is_known_in_a_run_folder_and_to_a_sweep():
    save_scenario(plant(), Path("run/scenario.json"))
    assert along("sensor.count", "2,12", "run") == [plant(2), plant(12)]
    assert along("sensor.p", [0.5], "run") == [plant(8, 0.5)]


def test_a_member_keeps_its_own_name():
    users = load_scenario(plant(), {"sensor-10.p": 0.1, "sensor.count": 12}).users
    assert [user.name for user in users if user.success == 0.1] == ["sensor-10"]
    users = load_scenario(plant(2), {"sensor-2.count": 2, "sensor.p": 0.1}).users
    names = [user.name for user in users if user.success == 0.1]
    assert names == ["sensor-1", "sensor-2-1", "sensor-2-2"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"sensors.count": 12}, "did you mean 'sensor'"),
        ({"sensor.count": 10_000}, "too many users"),
        ({"sensor.count": 0}, "count must be a whole number"),
        ({"trace_where": "a=1"}, "users with a trace"),
        ({"alarm.min_level": 3}, "does not apply"),
    ],
)
def test_a_bad_change_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        load_scenario(plant(), values)


def test_a_group_of_unequal_users_has_no_count():
    with pytest.raises(InputError, match=r"differ.*aoi-1\.count"):
        load_scenario(Scenario([aoi(1, 0.5), aoi(1, 0.6)]), {"aoi.count": 3})


def cell(**keys):
    Path("logs").mkdir(exist_ok=True)
    rows = "DL,1,0,9\nDL,2,1,-4\nUL,2,1,-9\nDL,1,0,3\nDL,2,0,5\n"
    Path("logs/rx.csv").write_text("dir,rnti,corrupt,snr\n" + rows)
    user = {"kind": "aoi", "name": "a", "q": 1, "trace": "rx.csv", "trace_column": "corrupt"}
    Path("logs/net.json").write_text(json.dumps([user | keys, {"kind": "aoi", "q": 1, "p": 1}]))
    return "logs/net.json"


def test_set_completes_the_keys_of_a_log(cli):
    changes = "--set", "trace_format=losses", "--set", "a.trace_where=rnti=2,dir=DL"
    (trace,) = json.loads(cli("check", cell(), "--json", *changes).out)["traces"]
    assert (trace["mean"], trace["slots"], trace["trace_where"]) == (0.5, 2, "rnti=2,dir=DL")


def test_a_loaded_scenario_reads_its_log_again(monkeypatch):
    keys = {"trace_format": "levels", "trace_column": "snr", "min_level": 0}
    scenario = load_scenario(cell(**keys, trace_where="rnti=1", knowledge="previous"))
    monkeypatch.chdir("logs")
    swept = [each.users[0].success for each in along("min_level", "-2,4", scenario)]
    assert swept == [Trace([1, 1], "previous"), Trace([1, 0], "previous")]
    losses = {"trace_format": "losses", "trace_column": 3, "row_slots": 2}
    assert load_scenario(scenario, losses).users[0].success == Trace([1] * 4, "previous")


def test_a_finished_trace_has_no_keys_to_change():
    scenario = Scenario([aoi(1, Trace([1, 0]))])
    save_scenario(scenario, Path("run/scenario.json"))
    Path("other.txt").write_text("0.5\n0.25\n")
    for source in (scenario, "run"):
        with pytest.raises(InputError, match="only the finished trace"):
            load_scenario(source, {"row_slots": 2})
        assert load_scenario(source, {"trace": "other.txt"}).users[0].success == Trace([0.5, 0.25])
