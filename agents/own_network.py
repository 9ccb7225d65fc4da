"""A user's own torch network for PPO and DQN: its contract, its checks, and its graph."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from aoi_gym.dynamics.layout import Observation, layout_of, observation_bounds
from aoi_gym.errors import InputError, located, users_code
from aoi_gym.policy.models.torch_models import inference, trace
from aoi_gym.scenario import Scenario

_CONTRACT = (
    "it is called as network(users, width, outputs), and must give a torch module that maps "
    "(batch, users, width) to (batch, users, outputs)"
)
_OUTPUTS = 1, 3, 4  # of PPO's actor, of its critic, and of DQN
_CHECKED_BATCH = 29


class OwnNet(nn.Module):
    """Hands the user's module a row for each user."""

    def __init__(self, build: Callable[..., Any], users: int, width: int, outputs: int) -> None:
        super().__init__()
        self.own, self._rows = build(users, width, outputs), (users, width)
        if not isinstance(self.own, nn.Module):
            raise InputError(f"it gave a {type(self.own).__name__}; {_CONTRACT}", "network")
        # This also gives lazy layers their weights.
        with inference(self):
            found = self(torch.zeros(_CHECKED_BATCH, users * width))
        wanted = _CHECKED_BATCH, users, outputs
        if not isinstance(found, Tensor) or found.shape != wanted:
            shown = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise InputError(
                f"it mapped {(_CHECKED_BATCH, *self._rows)} to {shown}, not to {wanted}; "
                f"{_CONTRACT}",
                "network",
            )

    def forward(self, observations: Tensor) -> Tensor:
        # A copy, as a layer that works in place would change the learner's buffer.
        outputs: Tensor = self.own(observations.reshape(-1, *self._rows).clone())
        return outputs


class _Scores(nn.Module):
    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def forward(self, observations: Tensor) -> Tensor:
        scores: Tensor = self.net(observations)[..., 0]
        return scores


def check_network(name: str, build: Callable[..., Any], scenario: Scenario) -> None:
    """Refuse now what would fail in training, or at the first checkpoint."""
    users, width = scenario.choices, layout_of(scenario).width
    low, high = observation_bounds(scenario)
    seen = np.random.default_rng(0).uniform(low, np.minimum(high, 2), (_CHECKED_BATCH, len(low)))
    with torch.random.fork_rng(devices=[]), located(f"network {name}"):
        for outputs in _OUTPUTS:
            try:
                with users_code("it"):
                    net = OwnNet(build, users, width, outputs)
                    found = net(torch.tensor(seen, dtype=torch.float32))
                    if not found.requires_grad:
                        raise InputError("its outputs depend on no weight that can be trained")
                    found.sum().backward()
            except InputError as error:
                advice = "" if _CONTRACT in str(error) else f"; {_CONTRACT}"
                raise InputError(f"{error}{advice}", "network") from error.__cause__
        graph_of(net, seen.astype(np.float32))


def graph_of(net: nn.Module, observations: Observation) -> bytes:
    """The net's first outputs as an ONNX graph, which agrees with it on these observations."""
    from aoi_gym.policy.models.onnx_files import open_session  # the built-in nets need no ONNX

    scorer, seen = _Scores(net), torch.tensor(observations)
    with inference(scorer), torch.no_grad():
        wanted, alone = scorer(seen).numpy(), scorer(seen[:1]).numpy()
    if not _agree(alone, wanted[:1]):
        raise InputError(
            "its scores are random, not finite, or depend on the rest of the batch; "
            "use dropout only in training mode, and give attention batch_first=True",
            "network",
        )
    was_fused = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)  # ONNX has no fused attention
    try:
        with located("a run folder must store it as ONNX"):
            graph = trace(scorer, [seen[[0, -1]]], ["observation"], ["scores"])
            session = open_session(graph)
    finally:
        torch.backends.mha.set_fastpath_enabled(was_fused)
    with contextlib.suppress(Exception):  # ONNX Runtime's errors have no common base
        if _agree(session.run(None, {"observation": observations})[0], wanted):
            return graph
    raise InputError(
        "a run folder stores it as ONNX, but that graph scores differently; write x.shape[0] for "
        "len(x), which would fix the size of the batch, and compute in torch alone",
        "network",
    )


def _agree(found: Any, wanted: Any) -> bool:
    rounding = 1e-4 * (1 + np.abs(wanted).max())
    return bool(found.shape == wanted.shape and np.abs(found - wanted).max() <= rounding)
