"""Measure every speed ratio in one run: run.py [NAME...]. Keep the machine otherwise idle."""

import functools
import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

import aoi_gym
from aoi_gym import User
from aoi_gym.simulation.run_length import make_run_length
from aoi_gym.simulation.simulator import simulate

Work = Callable[[], object]
Clock = Callable[[], float]


def seconds(work: Work, clock: Clock = time.perf_counter) -> float:
    start = clock()
    work()
    return clock() - start


def alternate(
    first: Work, second: Work, rounds: int, clock: Clock = time.perf_counter
) -> tuple[float, float, NDArray[np.float64]]:
    """After a warm-up, the median time of each side, and second / first in each round."""
    first(), second()
    times = np.array([(seconds(first, clock), seconds(second, clock)) for _ in range(rounds)])
    one, two = np.median(times, axis=0)
    return one, two, times[:, 1] / times[:, 0]


def report(what: str, detail: str, rounds: ArrayLike, target: str) -> None:
    """Print a row of docs/background/speed.md: the median of the rounds, and their middle half."""
    values = np.asarray(rounds, np.float64)
    low, median, high = np.percentile(values, [25, 50, 75])
    spread = f"{low:.3g} to {high:.3g}" if values.size > 1 else "one run"
    relation, limit = target.split()
    holds = median >= float(limit) if relation == "≥" else median <= float(limit)
    miss = "" if holds else f" (MISSED {target})"
    print(f"| {what} | {detail} | {median:.3g}{miss} | {spread} |", flush=True)


def stepping(env: Any, steps: int) -> Work:
    """Step an env, alone or a vector, with random actions that are drawn off the clock."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    is_single = isinstance(env, gym.Env)

    def work() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if is_single and (terminated or truncated):
                env.reset()

    return work


def envs() -> None:
    names = "AoIScheduling-v0", "CartPole-v1"
    singles = [stepping(gym.make(name), 10_000) for name in names]
    ours, theirs, ratio = alternate(singles[0], singles[1], 21)
    report("`gym.make` / CartPole", f"{10 / ours:.0f}k, {10 / theirs:.0f}k steps/s", ratio, "≥ 1")
    vectors = [stepping(gym.make_vec(name, 1024), 1000) for name in names]
    ours, theirs, ratio = alternate(vectors[0], vectors[1], 21)
    detail = f"{1.024 / ours:.1f}M, {1.024 / theirs:.1f}M steps/s"
    report("vector of 1,024 / CartPole's", detail, ratio, "≥ 2")


def simulator() -> None:
    env, policy = gym.make("AoIScheduling-v0", max_episode_steps=-1), aoi_gym.make_policy("pi_h")

    def loop() -> None:
        observation, _ = env.reset(seed=0)
        for _ in range(20_000):
            observation, *_ = env.step(policy.predict(observation)[0])

    run = functools.partial(aoi_gym.evaluate, "paper", policy, slots=20_000_000, warmup=0)
    compiled, plain, ratio = alternate(functools.partial(run, threads=1), loop, 9)
    detail = f"{20 / compiled:.1f}M, {20 / plain:.0f}k slots/s"
    report("πH: simulator / Gymnasium loop", detail, 1000 * ratio, "≥ 100")
    two, one, ratio = alternate(lambda: run(threads=2), lambda: run(threads=1), 15)
    report("πH: two threads / one", f"{20 / two:.1f}M, {20 / one:.1f}M slots/s", ratio, "≥ 1.7")


def rules() -> None:
    @aoi_gym.index_policy(compiled=True)
    def rule(user: Any, power: float = 2.0) -> Any:
        if user.is_aoi:
            return user.weight * user.success_now * (user.aoi - user.packet_age) ** power
        return user.success_now * user.price * user.backlog

    for name, slots in (("mixed", 2_000_000), ("large", 200_000)):
        sides = (simulating(policy, name, slots) for policy in ("max_weight", rule))
        built_in, own, ratio = alternate(next(sides), next(sides), 15, time.process_time)
        detail = f"{1e9 * own / slots:.0f} ns, {1e9 * built_in / slots:.0f} ns a slot"
        report(f"own rule / `max_weight`, on `{name}`", detail, ratio, "≤ 1.5")


def models() -> None:
    from stable_baselines3 import PPO
    from torch import nn

    from aoi_gym.policy.models.to_onnx import to_onnx

    def trained(policy: Any = "MlpPolicy", **layers: Any) -> PPO:
        env = aoi_gym.make_training_env("paper", 64)
        model = PPO(policy, env, n_steps=32, batch_size=512, policy_kwargs=layers, seed=0)
        return model.learn(50_000)

    def compare(what: str, model: PPO, policy: Any, slots: int, target: str) -> None:
        hidden = SimpleNamespace(predict=model.predict)  # not recognised, so called in every slot
        sides = simulating(policy, "paper", slots), simulating(hidden, "paper", 16_000)
        fast, own, ratio = alternate(*sides, 9, time.process_time)
        detail = f"{slots / fast / 1000:.0f}k, {16 / own:.0f}k slots/s"
        report(f"{what} / its `predict`", detail, ratio * slots / 16_000, target)

    default, other = trained(), trained(activation_fn=nn.SiLU)
    compare("SB3's default `MlpPolicy`", default, default, 2_000_000, "≥ 15")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "agent.onnx")
        file.write_bytes(to_onnx(default, aoi_gym.load_scenario("paper")))
        compare("its ONNX file, compiled", default, file, 2_000_000, "≥ 7")
        file.write_bytes(to_onnx(other, aoi_gym.load_scenario("paper")))
        compare("an ONNX file in ONNX Runtime", other, file, 200_000, "≥ 7")
    per_user = trained(aoi_gym.PerUserPolicy)
    compare("`PerUserPolicy`", per_user, per_user, 200_000, "≥ 2")


def training() -> None:
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    goal = 1.02 * (aoi_gym.compute_bounds("paper").optimum or 0)
    in_env, reached = [], []
    step = aoi_gym.AoISchedulingVecEnv.step

    def timed_step(env: Any, actions: Any) -> Any:
        start, result = time.perf_counter(), step(env, actions)
        in_env.append(time.perf_counter() - start)
        return result

    def note(point: dict[str, Any]) -> None:
        if point["constraints_met"] and point["cost"] <= goal:
            reached.append(time.perf_counter() - start)

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        train = functools.partial(aoi_gym.train, out=folder, overwrite=True, progress=False)
        train(steps=1)
        start = time.perf_counter()
        train(callback=note)
        # Validation is left out here, because it would pad the training time.
        with mock.patch.object(aoi_gym.AoISchedulingVecEnv, "step", timed_step):
            total = seconds(
                lambda: train(hyperparameters={"validations": 1, "validation_slots": 32})
            )
    detail = f"{sum(in_env):.1f} s of {total:.1f} s"
    report("env's share of PPO's training", detail, sum(in_env) / total, "≤ 0.1")

    model, spent, is_there = PPO("MlpPolicy", gym.make("AoIScheduling-v0"), seed=0), 0.0, False
    while spent < 10 * reached[0] and not is_there:
        spent += seconds(lambda: model.learn(8192, reset_num_timesteps=False))
        (result,) = aoi_gym.evaluate("paper", model, slots=320_000, warmup=5000).results
        is_there = bool(result.constraints_met and result.cost and result.cost <= goal)
    stock = f"{spent:.0f} s" if is_there else f"not there when stopped at {spent:.0f} s"
    detail = f"{stock}, {reached[0]:.1f} s"
    report("time to 2% of the optimum: stock PPO / defaults", detail, spent / reached[0], "≥ 5")


def network(users: int, capacity: int = 1) -> aoi_gym.Scenario:
    """Half AoI, a fifth latency and the rest throughput users, at a load of one half."""
    ten = [User("aoi", arrival=0.5, success=0.8)] * 5
    rate = 0.8 * capacity / users
    ten += [User("latency", arrival=rate, success=0.8, max_latency=20)] * 2
    ten += [User("throughput", success=0.8, min_throughput=rate)] * 3
    return aoi_gym.Scenario(ten * (users // 10), capacity=capacity)


def simulating(policy: Any, source: Any, slots: int) -> Work:
    """Build the policy off the clock, and leave out the bounds: both would hide a slow rule."""
    scenario = aoi_gym.load_scenario(source)
    built, run_length = aoi_gym.make_policy(policy, scenario), make_run_length(scenario, slots, 0)
    return lambda: simulate(scenario, built, run_length, threads=1)


def scale() -> None:
    def rule(name: str, users: int, capacity: int = 1) -> Work:
        return simulating(name, network(users, capacity), 80_000_000 // users)

    def vector(users: int) -> Work:
        env = gym.make_vec("AoIScheduling-v0", 16, scenario=network(users))
        return stepping(env, 500_000 // users)

    sides: dict[str, tuple[Callable[[int], Work], float]] = {
        "πH": (functools.partial(rule, "pi_h"), 80e6),
        "`whittle`": (functools.partial(rule, "whittle"), 80e6),
        "`generalist`": (functools.partial(rule, "generalist"), 80e6),
        "vector env of 16": (vector, 8e6),
    }
    for name, (make, user_slots) in sides.items():
        for few, many in itertools.pairwise((10, 100, 1000)):
            before, after, ratio = alternate(make(few), make(many), 5)
            detail = f"{1e9 * after / user_slots:.1f} ns, {1e9 * before / user_slots:.1f} ns"
            report(f"{name}, a user and slot: {many:,} users / {few}", detail, ratio, "≤ 1.5")
    one, many_a_slot, ratio = alternate(rule("whittle", 1000), rule("whittle", 1000, 100), 5)
    detail = f"{many_a_slot / 0.08:.1f} ns, {one / 0.08:.1f} ns"
    report("`whittle` at 1,000 users: K = 100 / K = 1", detail, ratio, "≤ 3")


def arms() -> None:
    @aoi_gym.arm(start=1)
    def fresh(age: int, action: int, chance: Any) -> Any:
        return 1 if action and chance(0.7) else min(age + 1, 200), age

    users = User("aoi", arrival=1, success=0.7), User("arm", arm=fresh())
    scenarios = [aoi_gym.Scenario([user] * 10) for user in users]
    sides = [simulating("whittle", scenario, 2_000_000) for scenario in scenarios]
    built_in, own, ratio = alternate(sides[0], sides[1], 9, time.process_time)
    detail = f"{own * 50:.1f} ns, {built_in * 50:.1f} ns a user"
    report("`whittle`'s slot: ten arms / ten AoI users", detail, ratio, "≤ 2")
    sides = [stepping(gym.make("AoIScheduling-v0", scenario=each), 10_000) for each in scenarios]
    built_in, own, ratio = alternate(sides[0], sides[1], 9)
    report(
        "`gym.make`'s step: the same", f"{own * 100:.1f} µs, {built_in * 100:.1f} µs", ratio, "≤ 2"
    )

    def prepare() -> None:
        large = User("arm", arm=aoi_gym.arms.battery(size=249, max_age=300))
        aoi_gym.make_policy("whittle", aoi_gym.Scenario([large, users[1]]))

    spent = seconds(prepare)
    report("tables and bids of 75,000 states, in minutes", f"{spent:.0f} s", spent / 60, "≤ 1")


def python(code: str) -> str:
    command = [sys.executable, "-c", code]
    folder = Path(__file__).parent
    return subprocess.run(command, capture_output=True, text=True, check=True, cwd=folder).stdout


def memory() -> None:
    def peak(slots: int | None) -> float:
        # ru_maxrss would inherit this process's own peak.
        code = f"import run, aoi_gym; aoi_gym.evaluate(run.network(1000), 'pi_h', slots={slots}"
        status = python(
            f"{code}{', warmup=0' * bool(slots)}); print(open('/proc/self/status').read())"
        )
        return int(status.split("VmHWM:")[1].split()[0]) / 1024

    peak(32)
    short, long, default = peak(100_000), peak(1_000_000), peak(None)
    report("memory: ten times the slots", f"{long:.0f} MB, {short:.0f} MB", long / short, "≤ 1.02")
    report("memory: πH at 1,000 users, in GB", f"{default:.0f} MB", default / 1024, "≤ 1")


def startup() -> None:
    ours = "import aoi_gym, gymnasium; gymnasium.make('AoIScheduling-v0')"
    base, made, ratio = alternate(
        lambda: python("import gymnasium, numba"), lambda: python(ours), 9
    )
    report("import and `gym.make` / gymnasium, numba", f"{made:.2f} s, {base:.2f} s", ratio, "≤ 2")
    code = "from aoi_gym.cli import app; app(['--help'], standalone_mode=False)"
    loaded = python(f"{code}; import sys; print(*sys.modules)").split()
    heavy = {"torch", "cvxpy"} & set(loaded)
    report("torch and cvxpy imported by `--help`", ", ".join(heavy) or "neither", len(heavy), "≤ 0")


if __name__ == "__main__":
    benchmarks = {
        run.__name__: run
        for run in (envs, simulator, rules, models, training, scale, arms, memory, startup)
    }
    if unknown := set(sys.argv[1:]) - set(benchmarks):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(benchmarks)}")
    warnings.simplefilter("ignore", aoi_gym.AoIGymWarning)  # short runs are timed, not scored
    print("| Ratio | The two sides | Median | Spread |\n|---|---|---|---|")
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
