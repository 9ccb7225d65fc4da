"""What a model saw in training: read from its env's wrappers, or from the traces that they left."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics import layout
from aoi_gym.dynamics.state import Network, owners_of
from aoi_gym.policy.models.preprocessing import Normalizer
from aoi_gym.scenario import Scenario

# A library's wrapper says in its name what it changes. These are understood all the same.
_HARMLESS = ("FlattenObservation", "ReshapeObservation", "ActionMasker", "ScoreActions")
_LIBRARIES = ("aoi_gym", "gymnasium", "sb3_contrib", "stable_baselines3")
_STEPPING = ("step", "reset", "step_wait", "step_async")
_WIDTHS = layout.WIDTH, layout.EXTENDED_WIDTH  # of a user's row


@dataclass
class Training:
    normalizers: list[Normalizer] = field(default_factory=list)
    stacks: list[tuple[int, bool]] = field(default_factory=list)  # frames, `repeats_first`
    scenario: Scenario | None = None
    changed_observations: list[str] = field(default_factory=list)  # the wrappers that did
    changed_actions: list[str] = field(default_factory=list)
    doubtful: list[str] = field(default_factory=list)  # wrappers that may have done either
    has_own_masks: bool = False


def is_env(value: object) -> bool:
    vec_env = sys.modules.get("stable_baselines3.common.vec_env")
    kinds = (gym.Env, gym.vector.VectorEnv, *([vec_env.VecEnv] if vec_env else []))
    return isinstance(value, kinds)


def read_env(env: Any) -> Training:
    """Of a vector of single envs, the first stands for all."""
    training = Training()
    for part in _chain(env):
        own = vars(part)
        training.scenario = own["scenario"] if _has_scenario(own) else training.scenario
        _read_wrapper(part, training)
        if "remotes" in own and not own["closed"]:
            _read_processes(part, training)
        if isinstance(part, gym.Wrapper) and hasattr(type(part), "action_masks"):
            theirs, ours = part.action_masks(), part.unwrapped.action_masks()  # type: ignore[attr-defined]
            training.has_own_masks |= not np.array_equal(np.ravel(theirs), ours)
    return training


def _has_scenario(attributes: dict[str, Any]) -> bool:
    return isinstance(attributes.get("scenario"), Scenario)


def _chain(env: Any) -> Iterator[Any]:
    """From the outermost wrapper inwards. An unpickled `VecNormalize` has nothing inside."""
    while is_env(env):
        yield env
        own = vars(env)
        env = own.get("venv") or own.get("env") or next(iter(own.get("envs", ())), None)


def _read_wrapper(wrapper: Any, training: Training) -> None:
    kind = type(wrapper)
    known = next(base for base in kind.__mro__ if base.__module__.startswith(_LIBRARIES))
    added = {name for base in kind.__mro__[: kind.__mro__.index(known)] for name in vars(base)}
    name, own = known.__name__, vars(wrapper)
    if added & {"observation", "observations", "normalize_obs", "_normalize_obs"}:
        training.changed_observations.append(kind.__name__)
    elif added & {"action", "actions"}:
        training.changed_actions.append(kind.__name__)
    elif name in ("VecNormalize", "NormalizeObservation"):
        if own.get("norm_obs", True):
            clip = own.get("clip_obs", np.inf)
            training.normalizers.append(Normalizer(own["obs_rms"], own["epsilon"], clip))
    elif name == "VecFrameStack":
        training.stacks.append((wrapper.stacked_obs.n_stack, False))
    elif name == "FrameStackObservation":
        training.stacks.append((wrapper.stack_size, wrapper.padding_type == "reset"))
    elif name in _HARMLESS:
        pass
    elif "Observation" in name:
        training.changed_observations.append(kind.__name__)
    elif "Action" in name or "Skip" in name:
        training.changed_actions.append(kind.__name__)
    if added.intersection(_STEPPING):
        training.doubtful.append(kind.__name__)


def _read_processes(env: Any, training: Training) -> None:
    """A `SubprocVecEnv` tells only whether its envs have a wrapper of a given class."""

    def has(kind: type) -> bool:
        return bool(env.env_is_wrapped(kind, 0)[0])

    if env.has_attr("scenario") and _has_scenario(
        found := {"scenario": env.get_attr("scenario")[0]}
    ):
        training.scenario = found["scenario"]
    if has(gym.wrappers.NormalizeObservation):
        statistics, epsilon = (env.get_attr(name, 0)[0] for name in ("obs_rms", "epsilon"))
        training.normalizers.append(Normalizer(statistics, epsilon))
    elif has(gym.ObservationWrapper) and not has(gym.wrappers.FlattenObservation):
        training.changed_observations.append("an ObservationWrapper")
    if has(gym.ActionWrapper) and not isinstance(env.action_space, gym.spaces.Box):
        training.changed_actions.append("an ActionWrapper")


def stack_in(space: Any) -> tuple[int, bool] | None:
    """The stack that an observation space shows, where its env is lost."""
    if not isinstance(space, gym.spaces.Box):
        return None
    if len(space.shape) == 2 and (space.high == space.high[0]).all():
        width = space.shape[1]
        is_frame = width not in _WIDTHS and any(width % row == 0 for row in _WIDTHS)
        return (space.shape[0], True) if is_frame else None
    # VecFrameStack repeats each bound in place, so the first that is above 1 comes late.
    frames, rest = divmod(int(np.argmax(space.high > 1)), layout.AGE)
    return (frames, False) if frames > 1 and not rest else None


def is_plain(observations: NDArray[Any]) -> bool:
    """Whether each row ends as the env's do, in the row of a user."""
    rows = observations.reshape(len(observations), -1)
    widths = (
        width for width in range(layout.WIDTH, rows.shape[1] + 1) if not rows.shape[1] % width
    )
    return any(layout.is_row(rows[:, -width:]) for width in widths)


def shows(observation: NDArray[Any], network: Network) -> bool:
    """Whether an observation ends with this network's constants."""
    template, width = network.template, len(network.template) // len(owners_of(network))
    seen, columns = np.ravel(observation)[-len(template) :], np.arange(len(template)) % width
    is_constant = columns < layout.SUCCESS_NOW
    is_constant |= (columns >= layout.IS_HIDDEN) & (columns < layout.STAKE)
    return len(seen) == len(template) and np.allclose(seen[is_constant], template[is_constant])
