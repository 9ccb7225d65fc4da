"""PPO's and DQN's torch nets, their compiled twins, and the shipped weights."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import aoi_gym
from aoi_gym import (
    AoIGymWarning,
    GilbertElliott,
    NotApplicableError,
    Scenario,
    load_scenario,
    make_policy,
)
from aoi_gym.agents.compiled_policy import TrainedPolicy
from aoi_gym.agents.pretrained import SHIPPED
from aoi_gym.agents.sb3.control_variates import ControlVariates
from aoi_gym.agents.sb3.distributions import MaskedTopK
from aoi_gym.agents.sb3.torch_layers import Shape, make_net
from aoi_gym.dynamics.layout import layout_of
from aoi_gym.dynamics.network import build_network
from helpers import aoi, every_process, latency, measure, paper


def mixture(seed):
    """The paper's model with every process, or with a hidden channel and several users a slot."""
    if seed % 2 == 0:
        return every_process(seed // 2)
    hidden = aoi(1, GilbertElliott(0.9, 0, 0.2, 0.2, "feedback"), age_cost="power:2")
    budget = {"max_attempts": 0.4} if seed % 4 == 1 else {}
    return Scenario([*every_process(seed).users, hidden, aoi(0.3, 0.8, **budget)], capacity=3)


def play_at_random(scenario, slots, envs=32):
    """Yield observations, masks, actions and the observations that follow."""
    env = gym.make_vec("AoIScheduling-v0", envs, scenario=scenario)
    observations, _ = env.reset(seed=0)
    shape = slots, *env.action_space.shape
    for actions in np.random.default_rng(0).integers(len(scenario.users), size=shape):
        masks, following = env.action_masks(), env.step(actions)[0]
        yield observations, masks, actions, following
        observations = following


@pytest.mark.parametrize("kind", ["shared", "flat"])
@pytest.mark.parametrize("seed", range(6))
def test_compiled_inference_equals_torch_and_obeys_the_masks(kind, seed):
    torch.manual_seed(seed)
    scenario = mixture(seed)
    users, specs = len(scenario.users), build_network(scenario).specs
    net = make_net(Shape(kind, 18, users, layout_of(scenario).width), 3).requires_grad_(False)
    net.last.bias.normal_(std=0.02)
    policy = TrainedPolicy(scenario, {k: v.numpy() for k, v in net.state_dict().items()})
    top_k = MaskedTopK(scenario.owners, scenario.capacity)
    for observations, masks, _, _ in play_at_random(scenario, 30):
        seen, actions = torch.tensor(observations), policy.predict(observations)[0].reshape(32, -1)
        scores = net(seen)[..., 0]
        masked = top_k.masked(scores, seen)
        assert np.array_equal(masked[:, :-1] > -1e8, masks[:, :users])
        assert np.take_along_axis(masks, actions, 1).all()
        # Only a user with a budget is passed while a transmission is free.
        is_wanted = masks[:, :users] & ((scores.numpy() > 0) | ~specs["has_budget"])
        for row, picks in enumerate(actions):
            best = sorted(scores[row, is_wanted[row]].tolist())[-scenario.capacity :]
            picked = sorted(scores[row, list(set(picks) - {users})].tolist())
            assert picked == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("budget", [None, 0.5])
def test_picks_are_drawn_with_the_chances_that_ppo_learns_from(budget):
    scenario = Scenario([aoi(1, 1, max_attempts=budget)] * 3 + [latency(1e-6, 1)], capacity=2)
    seen = torch.tensor(next(play_at_random(scenario, 1, envs=1))[0]).expand(40_000, -1)
    top_k, scores = MaskedTopK(scenario.owners, 2), torch.tensor([1, 0, -0.5, 9])
    masked, weights = top_k.masked(scores.expand(40_000, -1), seen), scores.exp().tolist()
    weights[3:] = 0, float(bool(budget))  # the queue is empty; then comes idling
    torch.manual_seed(0)
    picks, counts = top_k.draw(masked).unique(dim=0, return_counts=True)
    laws = top_k.log_chances(masked[: len(picks)], picks)
    chances = laws.gather(2, picks[..., None]).sum((1, 2)).exp().numpy()
    assert chances.sum() == pytest.approx(1)
    for (first, second), chance, count in zip(
        picks.tolist(), chances, counts.tolist(), strict=True
    ):
        then = 1 if first == 4 else weights[second] / (sum(weights) - weights[first])
        assert chance == pytest.approx(weights[first] / sum(weights) * then, rel=1e-5)
        assert count / 40_000 == pytest.approx(chance, abs=0.01)  # four standard errors


def test_the_shared_network_ignores_the_users_order_and_number():
    net, rows = make_net(Shape("shared", 8, 5, 16), 1), torch.rand(1, 5, 16)
    order = [3, 0, 4, 1, 2]
    assert net(rows[:, order]).allclose(net(rows)[:, order], atol=1e-6)
    assert net(rows.repeat(1, 20, 1))[:, :5].allclose(net(rows), atol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_control_variates_have_mean_zero_so_they_add_no_bias(seed):
    scenario = mixture(seed)
    variates = ControlVariates(build_network(scenario).specs)
    steps = play_at_random(scenario, 100, envs=400)
    drawn = torch.cat(
        [variates(*map(torch.tensor, (seen, a, after))) for seen, _, a, after in steps]
    )
    assert drawn.abs().max() > 0
    assert (drawn.mean(0).abs() <= 4 * drawn.std(0) / 200).all()  # four standard errors


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "dqn"])
@pytest.mark.parametrize(
    ("preset", "papers_best"),
    [("paper", 2.342), ("paper-weighted", 3.976), ("mixed", 61.2), ("mixed-weighted", 70.2)],
)
def test_shipped_weights_beat_the_papers_best_policy(preset, papers_best, algo):
    result = measure(preset, algo, 800_000, seed=1000)
    assert result.constraints_met
    assert result.cost < 0.99 * papers_best


@pytest.mark.slow
def test_shipped_ppo_beats_the_papers_policies_by_a_tenth_on_bursty():
    costs = [measure("bursty", name).cost for name in ("pi_h", "pi_vw:f=500", "pi_rd")]
    result = measure("bursty", "ppo", 800_000)
    assert result.constraints_met
    assert result.cost < 0.9 * min(cost for cost in costs if cost)


def test_shipped_weights_are_small():
    sizes = [file.stat().st_size for file in SHIPPED.iterdir()]
    assert len(sizes) == 27
    assert sum(sizes) < 2_000_000


def test_an_agent_on_another_scenario_warns_or_is_refused(finished_run):
    with pytest.warns(AoIGymWarning, match="trained on 'paper', whose parameters differ"):
        make_policy(finished_run, paper(0.3, 2))
    with pytest.raises(NotApplicableError, match=r"3 users do not match these 10.*--transfer"):
        make_policy(finished_run, "mixed")
    with pytest.raises(NotApplicableError, match="no shipped ppo weights"):
        make_policy("ppo", Scenario(load_scenario("paper").users[:2]))


def test_weights_fit_only_scenarios_that_they_can_read():
    multichannel = load_scenario("multichannel")
    with pytest.warns(AoIGymWarning, match="parameters differ"):
        make_policy("ppo", Scenario(multichannel.users, capacity=3))
    for preset, other, cause in [
        ("paper", "hidden", "only this scenario has the longer observation"),
        ("hidden", "paper", "only that scenario"),
        ("hidden", "energy", "never learnt to pass"),
    ]:
        with pytest.raises(NotApplicableError, match=cause):
            make_policy(SHIPPED / f"{preset}-ppo.safetensors", other, transfer=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no checkpoint")
def test_the_shared_agent_trains_and_transfers_to_large(finished_run):
    from aoi_gym.agents.training import validation

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(validation, "_LEAST_WARMUP", 0)
        folder = aoi_gym.train("large", steps=2048, hyperparameters={"validation_slots": 800})
    small, large = (make_policy(run).parameters.first.shape for run in (finished_run, folder))
    assert small == large
    result = measure("large", make_policy("ppo", "large", transfer=True), 16_000, warmup=1000)
    assert result.cost < 1.1 * 6035  # πH's; a run this short says nothing on the constraints
