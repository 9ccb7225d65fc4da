"""The network's MDP as a product of arms, swept one arm at a time without a matrix."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoi_gym.bounds.arm import Table
from aoi_gym.bounds.work import SWEEP_OVERHEAD, spend
from aoi_gym.dynamics.jit import kernel
from aoi_gym.errors import NotApplicableError
from aoi_gym.scenario.planning import Floats

Actions = NDArray[np.int8]
PASS = -1  # leave the slot to the throughput users

_INERTIA = 0.15  # of each sweep, so that periodic policies converge too
_MAX_WORK = 2e10  # state-sweeps for one question


class ProductMDP:
    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables = tables
        self._sizes = [len(table.level) for table in tables]
        count = math.prod(self._sizes)
        self._values, self._chances = np.zeros(count), np.zeros(count)
        self._chances[0] = 1
        self.work = 0
        # Waiting packets need their slots anyway, so passing over one never helps.
        self._passing = self._sum(
            [np.where(c.has_packet & c.arm.is_queue, np.inf, 0) for c in tables]
        )

    def _sweeps(self) -> Iterator[None]:
        count = len(self._values)
        for _ in range(int(_MAX_WORK / max(count, 50_000))):
            self.work += count + SWEEP_OVERHEAD
            spend(count + SWEEP_OVERHEAD)
            yield

    def _along(self, array: NDArray[Any], axis: int) -> NDArray[Any]:
        return array.reshape(math.prod(self._sizes[:axis]), self._sizes[axis], -1)

    def _sum(self, parts: Sequence[Floats]) -> Floats:
        total = np.zeros(len(self._values))
        for axis, part in enumerate(parts):
            self._along(total, axis)[:] += part[:, None]
        return total

    def best_policy(
        self, weights: Floats, prices: Floats, accuracy: float
    ) -> tuple[Actions, float]:
        """Minimise Σ (weight × level + price × attempts), by relative value iteration.

        Returns the policy and a lower bound on the least mean, within `accuracy` of its own.
        """
        cost = self._sum([w * table.level for w, table in zip(weights, self.tables, strict=True)])
        values, actions = self._values, np.empty(len(cost), np.int8)
        ahead, best = np.empty_like(values), np.empty_like(values)
        for _ in self._sweeps():
            source = values
            for axis, table in enumerate(self.tables):
                _expect(table, self._along(source, axis), self._along(best, axis))
                ahead, best = best, ahead
                source = ahead
            np.add(source, self._passing, out=best)
            actions.fill(PASS)
            for axis, table in enumerate(self.tables):
                views = (self._along(array, axis) for array in (source, best, actions))
                _try_serving(table, axis, prices[axis], *views)
            low, high = _update(values, cost, best)
            if high - low <= accuracy:
                return actions, low
        raise NotApplicableError("the exact optimum does not converge in reasonable time")

    def occupancy(self, actions: Actions, accuracy: float) -> Floats:
        """The long-run probability of each state under a policy."""
        chances = self._chances
        moved, spare = np.empty_like(chances), np.empty_like(chances)
        for _ in self._sweeps():
            moved[:] = chances
            for axis, table in enumerate(self.tables):
                views = (self._along(array, axis) for array in (chances, actions, moved))
                _deliver(table, axis, *views)
            for axis, table in enumerate(self.tables):
                spare.fill(0)
                _arrive(table, self._along(moved, axis), self._along(spare, axis))
                moved, spare = spare, moved
            if _blend(chances, moved) <= accuracy:
                return chances / float(chances.sum())
        raise NotApplicableError("the exact optimum does not converge in reasonable time")

    def marginals(self, chances: Floats) -> list[Floats]:
        return [self._along(chances, axis).sum((0, 2)) for axis in range(len(self.tables))]


@kernel
def _expect(table: Table, values: Floats, out: Floats) -> None:
    for outer in range(values.shape[0]):
        for state in range(values.shape[1]):
            fresh, silent = table.if_arrival[state], table.if_silent[state]
            for inner in range(values.shape[2]):
                stay = values[outer, silent, inner]
                out[outer, state, inner] = stay + table.arm.arrival * (
                    values[outer, fresh, inner] - stay
                )


@kernel
def _try_serving(
    table: Table, axis: int, price: float, ahead: Floats, best: Floats, actions: Actions
) -> None:
    for outer in range(ahead.shape[0]):
        for state in range(ahead.shape[1]):
            served = table.if_delivered[state]
            for inner in range(ahead.shape[2] if table.has_packet[state] else 0):
                failed = ahead[outer, state, inner]
                value = price + failed + table.arm.success * (ahead[outer, served, inner] - failed)
                is_better = value < best[outer, state, inner]
                best[outer, state, inner] = min(value, best[outer, state, inner])
                actions[outer, state, inner] = axis if is_better else actions[outer, state, inner]


@kernel
def _update(values: Floats, cost: Floats, best: Floats) -> tuple[float, float]:
    offset = cost[0] + best[0] - values[0]
    low = high = offset
    for state in range(len(values)):
        change = cost[state] + best[state] - values[state]
        low, high = min(low, change), max(high, change)
        values[state] += (1 - _INERTIA) * (change - offset)
    return low, high


@kernel
def _deliver(table: Table, axis: int, chances: Floats, actions: Actions, out: Floats) -> None:
    for outer in range(out.shape[0]):
        for state in range(out.shape[1]):
            served = table.if_delivered[state]
            for inner in range(out.shape[2] if table.has_packet[state] else 0):
                is_sent = actions[outer, state, inner] == axis
                flow = is_sent * table.arm.success * chances[outer, state, inner]
                out[outer, state, inner] -= flow
                out[outer, served, inner] += flow


@kernel
def _arrive(table: Table, chances: Floats, out: Floats) -> None:
    for outer in range(out.shape[0]):
        for state in range(out.shape[1]):
            fresh, silent = table.if_arrival[state], table.if_silent[state]
            for inner in range(out.shape[2]):
                chance = chances[outer, state, inner]
                out[outer, fresh, inner] += table.arm.arrival * chance
                out[outer, silent, inner] += (1 - table.arm.arrival) * chance


@kernel
def _blend(chances: Floats, moved: Floats) -> float:
    distance = 0.0
    for state in range(len(chances)):
        change = moved[state] - chances[state]
        distance += abs(change)
        blended = chances[state] + (1 - _INERTIA) * change
        chances[state] = blended if blended > 1e-100 else 0.0  # denormals are slow
    return distance
