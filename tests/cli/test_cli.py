"""The commands, their JSON and their errors."""

import json
from pathlib import Path

import pytest
from PIL import Image

from helpers import read_rows

OWN_POLICY = """
import numpy as np

class First:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        print("chatter")
        return np.zeros(len(observation), int), None

class Broken:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return 1 / 0

instance = First()

def factory(scenario):
    assert scenario.name == "paper"
    return instance
"""


def test_check_shows_the_papers_constants(cli):
    document = json.loads(cli("check", "paper", "--json").out)
    spare = 1 - 0.2 / 0.8 - 0.2 / 0.9
    assert (document["load"], document["spare_share"]) == pytest.approx((1 - spare, spare))
    assert document["users"][0]["interval"] == pytest.approx(1 / (0.7 * spare))
    queue = document["users"][1]
    assert (queue["theta"], queue["best_latency"]) == pytest.approx((0.75, 4 / 3))
    for part in ("ζ 0.5278", "T*", "2.707", "0.7500", "1.333"):
        assert part in cli("check").out


def test_bound(cli):
    document = json.loads(cli("bound", "--scenario", "paper", "--set", "beta=3", "--json").out)
    assert document["optimum"] == pytest.approx(2.038, abs=5e-4)
    bursty = json.loads(cli("bound", "--scenario", "bursty", "--json").out)
    assert 12 < bursty["lower_bound"] < 12.95  # the cost of whittle
    assert "too large" in cli("bound", "--scenario", "mixed").out


def test_json_is_alone_on_standard_output(cli):
    done = cli("evaluate", "--set=beta=1", "--policy=pi_rd", "--slots=1e5", "--json")
    (result,) = json.loads(done.out)["results"]
    assert (done.code, result["policy"], result["constraints_met"]) == (0, "pi_rd", False)
    assert result["slots"] == 100_000
    assert [(user["aoi"] is None, user["latency"] is None) for user in result["users"]] == [
        (False, True),
        (True, False),
        (True, True),
    ]
    assert done.err.count("unreachable") == 1


@pytest.mark.slow
def test_evaluate_defaults_to_all_that_apply_and_saves_its_plots(cli):
    done = cli("evaluate", "--scenario=paper-weighted", "--slots=64000", "--out=out")
    assert "gap to optimum" in done.out
    assert "pi_rd is left out" in done.out
    assert len({row["policy"] for row in read_rows("out/comparison.csv")}) == 13
    for name in ("comparison", "learning", "service-map"):
        assert Image.open(f"out/{name}.png").width > 600


@pytest.mark.parametrize("name", ["mine:First", "mine:instance", "mine:factory", "mine.py:First"])
def test_a_users_own_policy(cli, name):
    Path("mine.py").write_text(OWN_POLICY)
    done = cli("evaluate", "--policy", name, "--slots=320", "--warmup=0", "--json")
    assert json.loads(done.out)["results"][0]["users"][0]["slot_share"] == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aoi_gym.AoIGymWarning")
def test_several_seeds_show_their_spread_and_paired_differences(cli):
    Path("hyper.toml").write_text("hidden = 8\nvalidation_slots = 800\nn_epochs = 5\nsteps = 1")
    flags = ["--scenario=paper-weighted", "--algo=ppo", "--seeds=3", "--seed=4", "--out=run"]
    flags += ["--steps=5e4", "--config=hyper.toml", "--hyper=hidden=16", "--slots=64000"]
    document = json.loads(cli("train", *flags, "--json").out)
    settings = json.loads(Path("run/seed-6/run.json").read_text())["settings"]
    assert (settings["hidden"], settings["n_epochs"], settings["steps"]) == (16, 5, 50_000)
    *costs, pi_h = (result["cost"] for result in document["results"])
    (spread,) = document["seed_spreads"]
    assert [spread[key] for key in ("best", "median", "worst")] == sorted(costs)
    assert spread["difference"] == pytest.approx(sum(costs) / 3 - pi_h)
    assert spread["difference_ci95"] > spread["sd"]
    again = cli("evaluate", "--policy=run", "--baseline=pi_h", "--slots=64000")
    for part in ("paper-weighted", "run/seed-5", "median", "minus pi_h"):
        assert part in again.out
    assert cli("train", *flags, "--resume", "--no-compare").code == 0


def test_render_writes_a_gif_and_keeps_an_earlier_one(cli):
    for _ in range(2):
        assert cli("render", "--slots=5", "--policy=pi_h").code == 0
    assert Image.open("paper-pi_h-2.gif").n_frames == 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aoi_gym.AoIGymWarning")
def test_reproduce_writes_five_figures(cli, monkeypatch):
    from aoi_gym.experiments.paper import reproduce

    monkeypatch.setattr(reproduce, "ALPHAS", (0.2, 0.4))
    monkeypatch.setattr(reproduce, "BETAS", (1.0, 2.0))
    assert cli("reproduce", "--slots=1e6", "--out=out").code == 0
    assert sorted(path.suffix for path in Path("out").iterdir()) == sorted(
        [".csv", ".pdf", ".png"] * 5
    )
    row = read_rows("out/cost-vs-alpha.csv")[2]
    measured = [float(row[key]) for key in ("alpha", "cost", "optimum")]
    assert measured == pytest.approx([0.4, 4.916, 4.498], rel=0.01)
    rows = read_rows("out/weight-vs-updates.csv")
    weight = {(row["beta"], row["update"]): float(row["weight"]) for row in rows}
    # At β = 1 the latency ends near 4/3, so each update adds about η/3.
    assert weight["1.0", "300"] - weight["1.0", "200"] == pytest.approx(100 * 0.1 / 3, rel=0.03)
    assert weight["5.0", "300"] == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check missing.toml", "missing.toml: no such file"),
        ("check --set alpha=0.8", "the load is 1.139"),
        ("check --set alpha", "--set needs KEY=VALUE"),
        ("bound --scenario papr", "did you mean 'paper'"),
        ("evaluate --policy whitle", "did you mean 'whittle'"),
        ("evaluate --policy pi_vw:etta=1", "did you mean 'eta'"),
        ("evaluate --policy runs/nowhere", "no such run folder"),
        ("evaluate --policy full", "not a run folder"),
        ("evaluate --policy model.zip", "runs code"),
        ("evaluate --policy absent:thing", "No module named 'absent'"),
        ("evaluate --policy mine:Frist", "did you mean 'First'"),
        ("evaluate --policy mine:np", "has no predict"),
        ("evaluate --policy mine:Broken", "mine.py, line 11"),
        ("evaluate --scenario paper-weighted --policy pi_rd", "max_latency"),
        ("evaluate --slots 0", "slots must be a whole number of at least 32"),
        ("evaluate --slots many", "--slots"),
        ("evaluate --seed -1", "--seed"),
        ("evaluate --out full", "already exists"),
        ("train --algo sac", "unknown algo 'sac'"),
        ("train --steps 0", "steps must be"),
        ("train --hyper gama=0.9", "did you mean 'gamma'"),
        ("train --algo dqn --hyper n_epochs=2", "unknown dqn hyperparameter"),
        ("train --out full", "already exists"),
        ("train --out mine.py/run", "not a writable folder"),
        ("train --baseline pih", "did you mean 'pi_h'"),
        ("train --resume", "no run to resume"),
        ("render --out mine.py", "must end in .gif"),
        ("reproduce --out full", "already exists"),
        ("sweep --param alpha=0.1", "at least one --policy or --algo"),
        ("sweep --policy pi_h --param alfa=0.1", "unknown key 'alfa'"),
        ("sweep --policy pi_h --out full", "already exists"),
        ("sweep --policy pih", "did you mean 'pi_h'"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_writes_nothing(cli, command, message):
    Path("mine.py").write_text(OWN_POLICY)
    Path("full/mine").mkdir(parents=True)
    done = cli(*command.split())
    assert (done.code, done.out) == (2, "")
    assert message in done.err
    assert {path.name for path in Path().rglob("*") if "pycache" not in str(path)} == {
        "mine.py",
        "full",
        "mine",
    }
