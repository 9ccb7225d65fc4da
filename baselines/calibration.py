"""The index policies' multipliers, found in a short seeded simulation of the scenario.

A multiplier that follows its debt closely wanders, and that costs most under heavy load. So it is
first found here, with a gain that falls, and afterwards only corrected slowly.
"""

import numpy as np

from aoi_gym.baselines.auction import NOTES, Auction
from aoi_gym.baselines.drift import Drifts
from aoi_gym.baselines.indices import Indices
from aoi_gym.baselines.market import Market, Means
from aoi_gym.baselines.steering import plan_steering
from aoi_gym.baselines.trials import try_factors
from aoi_gym.dynamics.streams import Purpose, stream_keys
from aoi_gym.simulation.replicas import Replicas
from aoi_gym.simulation.rules import RulePolicy

_FIRST_SLOTS, _LEAST_SLOTS, _MOST_SLOTS = 1000, 200_000, 8_000_000
_MOST_USER_SLOTS = 50_000_000  # about a second
_SETTLINGS = 8  # of the slowest multiplier
_SAMPLES = 32  # of the multipliers, in each round
_PRIOR_ATTEMPTS = 50  # that the last round's success counts for


def calibrate(policy: RulePolicy, drifts: Drifts, indices: Indices, most_slots: int | None) -> None:
    """Set the policy's parameters and first notes. Each round is twice as long as the last."""
    scenario, market = policy.scenario, Market(policy.scenario, policy.network)
    if most_slots is None:
        most_slots = min(_MOST_USER_SLOTS // len(scenario.users), _MOST_SLOTS)

    factors = np.ones(len(scenario.users))

    def rebuild(means: Means, played: int) -> float:
        """Build the rule around these means, and return the slots that calibration needs."""
        state = market.state(means)
        steering, debts, settling = plan_steering(market, means, state)
        policy.parameters = Auction(
            steering,
            state.queues,
            drifts,
            indices,
            factors,
            state.price,
            state.shares,
            float(played),
        )
        policy.first_notes = np.zeros(max(len(debts), len(scenario.users)), NOTES)
        policy.first_notes["debt"][: len(debts)] = debts
        has_prices = len(debts) or len(state.queues)
        return max(_SETTLINGS * settling, _LEAST_SLOTS) if has_prices else 0

    def settle(means: Means) -> Means:
        played = slots = _FIRST_SLOTS
        needed = rebuild(means, played)
        run = Replicas(scenario, policy, stream_keys(0, 2, Purpose.CALIBRATION).reshape(1, 2))
        while played < needed and played + slots <= most_slots:
            means = _measure(market, policy, run, slots, means)
            played, slots = played + slots, 2 * slots
            needed = rebuild(means, played)
            run.memory.notes[0], run.memory.turns["slot"] = policy.first_notes, 0
        return means

    means = settle(market.guess())
    if try_factors(policy, market, means, most_slots):
        settle(means)


def _measure(market: Market, policy: RulePolicy, run: Replicas, slots: int, last: Means) -> Means:
    tallies, debts = run.meter.tallies[0], run.memory.notes[0]["debt"][: len(market.rows)]
    tallies.fill(0)
    total = np.zeros(len(debts))
    for _ in range(_SAMPLES):
        run.play(slots // _SAMPLES)
        total += debts**market.powers
    multipliers = Auction(*policy.parameters).steering["scale"] * total / _SAMPLES
    seen = tallies["deliveries"] + _PRIOR_ATTEMPTS * last.success
    seen /= tallies["attempts"] + _PRIOR_ATTEMPTS
    return Means(
        # A limit that cannot be met would raise its multiplier without end.
        np.minimum(multipliers, 1e9 * market.rows["base_price"]),
        market.levels(tallies) / slots,
        np.where(market.specs["channel"] > 0, seen, last.success),
    )
