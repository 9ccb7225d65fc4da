"""A learner in plain torch: trained, compared and scored. The tutorial explains each step."""

import torch
from torch import nn

import aoi_gym


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))


def learn(scenario, steps, seed, lr=0.005, entropy=0.2, gamma=0.9):
    env = aoi_gym.make_training_env(scenario, 128, seed, gamma=gamma)
    seen = torch.tensor(env.reset())
    mean, width = seen.mean(0), seen.shape[1]  # centred inputs are far easier to learn from
    actor, critic = network(width, env.action_space.n), network(width, 1)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])

    for left in torch.linspace(1, 0, steps // env.num_envs).tolist():
        logits = actor(seen - mean).masked_fill(~torch.tensor(env.action_masks()), -1e9)
        policy, value = torch.distributions.Categorical(logits=logits), critic(seen - mean)[:, 0]
        actions = policy.sample()
        seen, reward, ended = map(torch.tensor, env.step(actions.numpy())[:3])
        advantage = (reward + gamma * critic(seen - mean)[:, 0].detach() - value) * ~ended
        weight = advantage.detach() / (advantage.detach().std() + 0.01)
        loss = advantage**2 - weight * policy.log_prob(actions) - entropy * policy.entropy()
        optimizer.param_groups[0]["lr"] = left * lr
        optimizer.zero_grad()
        loss.mean().backward()
        optimizer.step()
    return aoi_gym.as_policy(actor, normalize=(mean, 1), masks=True)


aoi_gym.train("paper", learn, steps=262_144, seed=1, out="runs/mine", overwrite=True)

policies = {"mine": "runs/mine", "whittle": "whittle", "optimal": "optimal"}
print(aoi_gym.evaluate("paper", policies, baseline="whittle"))

scored = aoi_gym.suite("whittle", algos={"mine": learn}, track="learning")
print(scored)
scored.plot().savefig("curve.png")
