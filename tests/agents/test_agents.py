"""The networks, their compiled twins, and the shipped weights."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import aoi_gym
from aoi_gym import AoIGymWarning, NotApplicableError, Scenario, load_scenario, make_policy
from aoi_gym.agents.inference import TrainedPolicy
from aoi_gym.agents.loading import SHIPPED
from aoi_gym.agents.luck import Luck
from aoi_gym.agents.networks import make_network, masked_scores
from aoi_gym.dynamics.network import build_network
from helpers import every_process, measure, paper


def play_at_random(scenario, slots, envs=32):
    """Yield observations, masks, actions and the observations that follow."""
    env = gym.make_vec("AoIScheduling-v0", envs, scenario=scenario)
    observations, _ = env.reset(seed=0)
    for actions in np.random.default_rng(0).integers(len(scenario.users), size=(slots, envs)):
        masks, following = env.action_masks(), env.step(actions)[0]
        yield observations, masks, actions, following
        observations = following


@pytest.mark.parametrize("kind", ["shared", "flat"])
@pytest.mark.parametrize("seed", range(4))
def test_compiled_inference_equals_torch_and_obeys_the_masks(kind, seed):
    torch.manual_seed(seed)
    scenario = every_process(seed)
    network = make_network(kind, 18, 3, len(scenario.users)).requires_grad_(False)
    policy = TrainedPolicy(scenario, {k: v.numpy() for k, v in network.state_dict().items()})
    for observations, masks, _, _ in play_at_random(scenario, 30):
        seen, actions = torch.tensor(observations), policy.predict(observations)[0]
        scores = masked_scores(network(seen)[..., 0], seen).numpy()
        assert np.array_equal(scores > -1e8, masks)
        assert scores[range(32), actions] == pytest.approx(scores.max(axis=1), abs=1e-5)


def test_the_shared_network_ignores_the_users_order_and_number():
    network, rows, order = make_network("shared", 8, 1, 5), torch.rand(1, 5, 16), [3, 0, 4, 1, 2]
    assert network(rows[:, order]).allclose(network(rows)[:, order], atol=1e-6)
    assert network(rows.repeat(1, 20, 1))[:, :5].allclose(network(rows), atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_luck_has_mean_zero_so_it_adds_no_bias(seed):
    scenario = every_process(seed)
    luck = Luck(build_network(scenario).specs)
    steps = play_at_random(scenario, 100, envs=400)
    drawn = torch.cat([luck(*map(torch.tensor, (seen, a, after))) for seen, _, a, after in steps])
    assert drawn.abs().max() > 0
    assert (drawn.mean(0).abs() <= 4 * drawn.std(0) / 200).all()  # four standard errors


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
@pytest.mark.parametrize(
    ("preset", "papers_best"),
    [("paper", 2.342), ("paper-weighted", 3.976), ("mixed", 61.2), ("mixed-weighted", 70.2)],
)
def test_shipped_weights_beat_the_papers_best_policy(preset, papers_best, algo):
    result = measure(preset, algo, 800_000, seed=1000)
    assert result.constraints_met
    assert result.cost < 0.99 * papers_best


def test_shipped_ppo_beats_the_papers_policies_by_a_tenth_on_bursty():
    costs = [measure("bursty", name).cost for name in ("pi_h", "pi_vw:f=500", "pi_rd")]
    result = measure("bursty", "ppo", 800_000)
    assert result.constraints_met
    assert result.cost < 0.9 * min(cost for cost in costs if cost)


def test_shipped_weights_are_small():
    sizes = [file.stat().st_size for file in SHIPPED.iterdir()]
    assert len(sizes) == 10
    assert sum(sizes) < 2_000_000


def test_an_agent_on_another_scenario_warns_or_is_refused(finished_run):
    with pytest.warns(AoIGymWarning, match="trained on 'paper', whose parameters differ"):
        make_policy(finished_run, paper(0.3, 2))
    with pytest.raises(NotApplicableError, match=r"3 users do not match these 10.*--transfer"):
        make_policy(finished_run, "mixed")
    with pytest.raises(NotApplicableError, match="no shipped ppo weights"):
        make_policy("ppo", Scenario(load_scenario("paper").users[:2]))


@pytest.mark.filterwarnings("ignore:.*no checkpoint")
def test_the_shared_agent_trains_and_transfers_to_large(finished_run):
    from aoi_gym.agents import validation

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(validation, "_MAX_WARMUP", 0)
        folder = aoi_gym.train("large", steps=2048, hyperparameters={"validation_slots": 800})
    small, large = (make_policy(run).parameters.first.shape for run in (finished_run, folder))
    assert small == large
    result = measure("large", make_policy("ppo", "large", transfer=True), 16_000, warmup=1000)
    assert result.cost < 1.1 * 6035  # πH's; a run this short says nothing on the constraints
