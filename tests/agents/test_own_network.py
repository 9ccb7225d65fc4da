"""PPO and DQN with a user's own torch network."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import aoi_gym
from aoi_gym import InputError, make_policy
from aoi_gym.agents.compiled_policy import CALIBRATED, OWN_GRAPH, TrainedPolicy
from aoi_gym.agents.graphs.own_policy import make_agent
from aoi_gym.agents.own_network import graph_of
from aoi_gym.agents.pretrained import SHIPPED, read_weights
from aoi_gym.agents.sb3.torch_layers import Shape, make_net
from helpers import ROOT, measure

pytestmark = pytest.mark.filterwarnings("ignore::aoi_gym.AoIGymWarning")

MINE = """
from pathlib import Path
from torch import nn

Path("imported").touch()

class MyNet(nn.Module):
    def __init__(self, users, width, outputs):
        super().__init__()
        self.unused = nn.Linear(2, 2)
        self.scorer = nn.Sequential(
            nn.Linear(width, 16), nn.BatchNorm1d(users), nn.Tanh(), nn.Dropout(0.05),
            nn.Linear(16, outputs),
        )

    def forward(self, rows):
        return self.scorer(rows)
"""
BRIEF = {"steps": 4096, "n_envs": 64, "validations": 2, "validation_slots": 800}
FLAGS = [f"--hyper={key}={value}" for key, value in BRIEF.items()]


@pytest.fixture
def network():
    Path("mine.py").write_text(MINE)
    return runpy.run_path("mine.py")["MyNet"]


class Wrapping(nn.Module):
    def __init__(self, width, outputs, forward):
        super().__init__()
        self.layer, self._forward = nn.Linear(width, outputs), forward

    def forward(self, rows):
        return self._forward(self.layer(rows))


def ending_in(forward):
    return lambda users, width, outputs: Wrapping(width, outputs, forward)


@pytest.mark.parametrize("preset", ["energy", "multichannel"])
def test_a_graph_of_the_shared_net_plays_as_the_compiled_one(preset):
    scenario, weights = (
        aoi_gym.load_scenario(preset),
        read_weights(SHIPPED / f"{preset}-ppo.safetensors").arrays,
    )
    net = make_net(Shape("shared", 32, len(scenario.users), 28), 1)
    net.load_state_dict({key: torch.tensor(weights[key]) for key in net.state_dict()})
    net.forward = lambda seen: net.last(_mixed(net, seen.reshape(-1, len(scenario.users), 28)))
    graph = graph_of(net, aoi_gym.AoISchedulingVecEnv(5, scenario).reset())
    own = {key: weights[key] for key in CALIBRATED[:3]} | {
        OWN_GRAPH: np.frombuffer(graph, np.uint8)
    }
    policies = make_agent(scenario, own), TrainedPolicy(scenario, weights)
    found, wanted = (measure(scenario, policy, 16_000, warmup=0).cost for policy in policies)
    assert found == pytest.approx(wanted, rel=1e-3)  # a near tie may differ


def _mixed(net, rows):
    own = net.first(rows).relu()
    return (net.second(own) + net.context(own.mean(1, keepdim=True))).relu()


def test_a_run_opens_and_exports_without_the_code_and_resumes_with_it(cli, network):
    flags = ["--algo=dqn", "--hyper=network=mine.py:MyNet", *FLAGS, "--no-compare", "--out=run"]
    assert cli("train", *flags).code == 0
    Path("imported").unlink()
    path = aoi_gym.export("run", "agent.onnx")
    exported, original = (measure("paper", p, 4000, warmup=0).cost for p in (path, "run"))
    assert exported == pytest.approx(original, rel=1e-3)
    resume = ["train", "--resume", "--out=run", "--steps=4608", "--no-compare"]
    refused = cli(*resume)
    assert (refused.code, "give it again" in refused.err) == (2, True)
    assert not Path("imported").exists()
    assert cli(*resume, "--hyper=network=mine.py:MyNet").code == 0
    assert make_policy("run").curve[-1]["steps"] == 4608


def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(network):
    def stop(point):
        raise KeyboardInterrupt

    options = {"hyperparameters": BRIEF | {"network": network}, "progress": False}
    aoi_gym.train(out="whole", **options)
    with pytest.raises(KeyboardInterrupt):
        aoi_gym.train(out="broken", callback=stop, **options)
    changed = ending_in(torch.tanh)
    changed.__name__ = "MyNet"
    with pytest.raises(InputError, match="do not fit the network"):
        aoi_gym.train(out="broken", resume=True, hyperparameters={"network": changed})
    aoi_gym.train(out="broken", resume=True, **options)
    for name in ("policy.safetensors", "checkpoint.safetensors"):
        assert Path("broken", name).read_bytes() == Path("whole", name).read_bytes()


@pytest.mark.parametrize("name", ["mine.py:MyNet", "mine.py:MyNet (own)"])
def test_a_name_in_run_json_is_never_imported(cli, name):
    Path("mine.py").write_text(MINE)
    run = shutil.copytree(ROOT / "tests/stored/v2/own-network", Path("run"))
    document = json.loads((run / "run.json").read_text())
    document["settings"]["network"] = name
    (run / "run.json").write_text(json.dumps(document))
    for command in ("evaluate --policy=run", "train --resume --out=run", "train --from=run"):
        assert cli(*command.split()).code == 2
    assert not Path("imported").exists()


def test_a_stored_run_opens():
    found = measure("paper", ROOT / "tests/stored/v2/own-network", 16_000, warmup=200)
    assert found.cost < 0.8 * measure("paper", "random", 16_000, warmup=200).cost


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        (nn.Linear(16, 1), "already built"),
        (lambda: nn.Linear(16, 1), r"is called as network\(users, width, outputs\)"),
        (
            lambda users, width, outputs: nn.Linear(width, 1),
            r"to \(29, 3, 1\), not to \(29, 3, 3\)",
        ),
        (lambda users, width, outputs: nn.Linear(users * width, 1), "cannot be multiplied"),
        (ending_in(torch.Tensor.detach), "no weight that can be trained"),
        (ending_in(lambda x: x - x.mean(0)), "rest of the batch"),
        (ending_in(lambda x: x + torch.rand_like(x)), "random"),
        (ending_in(torch.special.i0), "cannot export it"),
        (ending_in(lambda x: x + torch.tensor(x.tolist())), "ONNX"),
        ("absent.py:MyNet", "network absent.py:MyNet failed"),
    ],
)
def test_a_network_that_cannot_work_is_refused_before_anything_is_written(given, reason):
    with pytest.raises(InputError, match=reason):
        aoi_gym.train(hyperparameters={"network": given})
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_a_sweep_trains_a_network_that_only_this_program_has():
    brief = BRIEF | {"network": ending_in(torch.tanh)}
    aoi_gym.sweep("paper", algos=["ppo"], hyperparameters=brief, slots=3200, out="out", workers=1)
    (run,) = Path("out/runs").iterdir()
    assert "own.layer.weight" in read_weights(run).arrays


@pytest.mark.slow
def test_the_sweep_command_imports_a_named_network(cli, network):
    flags = ["--algo=ppo", "--hyper=network=mine.py:MyNet", *FLAGS, "--slots=3200", "--workers=1"]
    assert cli("sweep", *flags, "--out=out").code == 0
    assert "MyNet (own)" in next(Path("out/runs").glob("*/run.json")).read_text()
