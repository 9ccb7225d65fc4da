"""What the envs share at a reset: where their luck comes from, and which options they take."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from aoi_gym.dynamics.batch import Batch
from aoi_gym.errors import AoIGymWarning, InputError, quote

UNKNOWN_SEED = -1  # Gymnasium's `np_random_seed` once a generator has been set

_PCG_MODULUS = 2**128
_PCG_INVERSE = pow(0x2360ED051FC65DA44385DF649FCCF645, -1, _PCG_MODULUS)  # of its multiplier


class Seeds:
    """Starts a batch's random streams, and remembers the seed of each; None before it has one."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self.used: list[int | None] = [None] * batch.size

    def start(self, seeds: Sequence[int | None]) -> None:
        """Start a new stream for each env whose seed is not None."""
        self._batch.seed(seeds)
        self.used = [
            old if new is None else int(new) for old, new in zip(self.used, seeds, strict=True)
        ]

    def start_from(self, generator: np.random.Generator, rows: Sequence[int]) -> None:
        """Give these envs new luck from the next slot on, with one draw for each."""
        if not isinstance(generator, np.random.Generator):
            raise InputError(
                f"np_random must be a NumPy Generator, not {quote(generator)}; "
                "make one with numpy.random.default_rng(seed)",
                "np_random",
            )
        streams = self._batch.state.clocks["stream"]
        for row in rows:
            streams[row], self.used[row] = _draw_key(generator), UNKNOWN_SEED


def _draw_key(generator: np.random.Generator) -> int:
    """Advance the generator, and return a key that depends on its state alone.

    In Gymnasium, setting `default_rng(seed)` equals `reset(seed=seed)`. A seed's key is the first
    word of its `SeedSequence`, and undoing the two steps that seed PCG64 gives that word back.
    """
    before = generator.bit_generator.state
    drawn = int(generator.integers(2**64, dtype=np.uint64))
    if before["bit_generator"] != "PCG64":
        return drawn
    state, increment = before["state"]["state"], before["state"]["inc"]
    return int(((state - increment) * _PCG_INVERSE - increment) % _PCG_MODULUS >> 64)


def warn_of_unused(options: Mapping[str, Any] | None, known: Collection[str] = ()) -> None:
    if unused := [quote(key) for key in options or () if key not in known]:
        takes = f"only {', '.join(known)}" if known else "no options"
        warnings.warn(
            f"reset ignores the option {', '.join(unused)}: this env takes {takes}. "
            "To change the scenario or the reward, make a new env",
            AoIGymWarning,
            stacklevel=3,
        )
