"""One arm alone, at given prices: policy iteration, and its Whittle indices.

A discount very near 1 stands in for the long-run mean, so periods and traps need no special case.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from aoi_gym.arms.model import Arm
from aoi_gym.arms.table import Floats, Indices

ONE, SERVED, COST = range(3)  # the first columns of an arm's measures
_LEAK, _TIE, _MAX_ROUNDS, _DIRECT_STATES = 1e-9, 1e-10, 500, 20_000
_MOST_FILL = 30  # where factors are smaller than this, they beat iterating
_EXACT_STATES, _STEP = 1000, 0.02  # beyond that size, the price rises by at least this share


class MDP(NamedTuple):
    """Row `action × states + state`. An action that is not allowed moves as passing does."""

    transitions: sparse.csr_array  # (rows, states)
    measures: Floats  # (rows, measures): their means in that slot
    allowed: NDArray[np.bool_]  # (actions, states)
    start: int = 0


@functools.lru_cache(maxsize=64)
def mdp_of(arm: Arm) -> MDP:
    table, size = arm.table, len(arm.table.states)
    action, state = np.indices((arm.actions, size)).reshape(2, -1)
    rows = state * arm.actions + action * table.allowed[state, action]

    def by_row(columns: Indices, width: int) -> sparse.csr_array:
        return sparse.csr_array((table.chance, (table.rows, columns)), (len(rows), width))[rows]

    means = by_row(table.outcome, len(table.values)) @ table.values
    measures = np.column_stack([np.ones(len(rows)), action > 0, means])
    return MDP(by_row(table.target, size), measures, table.allowed.T, table.start)


def period_of(mdp: MDP) -> int:
    """The length of the cycle that the arm follows under every policy, or 1."""
    size, (rows, targets) = mdp.allowed.shape[1], mdp.transitions.nonzero()
    graph = sparse.csr_matrix((np.ones(len(rows)), (rows % size, targets)), (size, size))
    usual = int(PolicyIteration(mdp).law.argmax())  # the start may be left for good
    steps = shortest_path(graph, unweighted=True, indices=usual)
    reached = np.isfinite(steps[rows % size])
    return int(
        np.gcd.reduce((steps[rows[reached] % size] + 1 - steps[targets[reached]]).astype(int))
    )


class PolicyIteration:
    """Holds a policy, with its stationary `law`, its `means`, and each measure's `values`."""

    def __init__(self, mdp: MDP, policy: Indices | None = None) -> None:
        self.mdp, self._states = mdp, np.arange(mdp.allowed.shape[1])
        self._is_iterative = len(self._states) > _DIRECT_STATES
        self.law, self.values = np.zeros(len(self._states)), 0 * mdp.measures[self._states]
        self._follow(mdp.allowed[1].astype(np.int64) if policy is None else policy)

    def _follow(self, policy: Indices) -> None:
        (transitions, measures, allowed, start), size = self.mdp, len(policy)
        self.policy, rows = policy, policy * size + self._states
        system = sparse.eye_array(size, format="csr") - (1 - _LEAK) * transitions[rows]
        first, own = 1.0 * (self._states == start), measures[rows]
        if self._is_iterative and (found := self._iterate(system, first, own)):
            self.law, self.values = found
        else:
            factors = splu(system.tocsc(), diag_pivot_thresh=0)
            self._is_iterative &= factors.nnz > _MOST_FILL * system.nnz
            visits = np.maximum(factors.solve(first, "T"), 0)
            self.law = visits / visits.sum()
            self.values = factors.solve(own - self.law @ own)
        self.means, self.values[:, ONE] = np.append(1, self.law @ own[:, 1:]), 0
        ahead = measures - self.means + (1 - _LEAK) * (transitions @ self.values)
        self.q_values: Floats = ahead.reshape(*allowed.shape, -1)

    def _iterate(self, system: Any, first: Floats, own: Floats) -> tuple[Floats, Floats] | None:
        """BiCGSTAB after a Gauss-Seidel sweep, as factors of many fields can take minutes."""
        upper = sparse.triu(system + 1e-3 * sparse.eye_array(len(first)), format="csc")
        sweep, start = splu(upper, "NATURAL", diag_pivot_thresh=0).solve, self.mdp.start
        # Adding the start's value to each row makes the system regular, and that value the mean.
        shape = system.shape
        forward = LinearOperator(
            shape, lambda x: system @ x + x[start], lambda x: x @ system + first * x.sum()
        )
        before = LinearOperator(shape, sweep, lambda x: sweep(x, "T"))
        tasks = [(forward.T, before.T, first, self.law)]
        tasks += [
            (forward, before, x, y) for x, y in zip(own.T[1:], self.values.T[1:], strict=True)
        ]
        found = []
        for operator, preconditioner, goal, guess in tasks:
            with np.errstate(all="ignore"):
                x, _ = bicgstab(
                    operator, goal + 1e-14, guess, rtol=1e-10, maxiter=1000, M=preconditioner
                )
            if not np.linalg.norm(operator @ x - goal) <= 1e-9 * (1 + np.linalg.norm(goal)):
                return None
            found.append(x)
        values = np.transpose(found)
        return found[0].clip(0), values - values[start]

    def improve(self, charges: Floats) -> "PolicyIteration":
        """Find the policy with the least mean of `charges @ measures`."""
        for _ in range(_MAX_ROUNDS):
            costs = np.where(self.mdp.allowed, self.q_values @ charges, np.inf)
            rounding = (
                (1e-7 if self._is_iterative else _TIE)
                * (np.abs(self.values) + np.abs(self.means))
                @ np.abs(charges)
            )
            is_better = costs.min(axis=0) < costs[self.policy, self._states] - rounding
            if not is_better.any():
                break
            self._follow(np.where(is_better, costs.argmin(axis=0), self.policy))
        return self

    def floor(self, charges: Floats) -> float:
        """No policy's mean is lower, whatever the values (Odoni's bound)."""
        (transitions, measures, allowed, _), values = self.mdp, self.values @ charges
        costs = (measures @ charges + transitions @ values).reshape(allowed.shape)
        return float((np.where(allowed, costs, np.inf).min(axis=0) - values).min())


def whittle_indices(
    mdp: MDP, charges: Floats, served: int = SERVED, wanted: NDArray[np.bool_] | None = None
) -> Floats | None:
    """Each state's index as `row @ charges`, or None if the arm is not indexable.

    The price of service rises from one change of the best policy to the next, until all `wanted`
    states pass. This is parametric policy iteration, as in Niño-Mora (2020).
    """
    size = mdp.allowed.shape[1]
    states, slot = np.arange(size), np.eye(len(charges))[served]
    allowed = mdp.allowed.copy()
    allowed[1] |= ~allowed[1:].any(axis=0)  # the usual index lets any state take a subsidy
    serving = allowed & (np.arange(len(allowed)) > 0)[:, None]
    solver = PolicyIteration(mdp._replace(allowed=serving), serving.argmax(axis=0)).improve(charges)
    solver.mdp = mdp._replace(allowed=allowed)
    gains = np.abs((solver.q_values[0] - solver.q_values[1]) @ charges)
    scale = float(gains[gains > 1e-6 * (solver.law @ gains)].min(initial=gains.max())) or 1.0
    forms, price, step = np.zeros((size, len(charges))), -np.inf, 1e-7
    while solver.policy[states if wanted is None else wanted].any():
        before, extra = solver.policy, solver.q_values - solver.q_values[solver.policy, states]
        saved = np.where(allowed & (extra[..., served] < -_TIE), -extra[..., served], np.nan)
        if np.isnan(saved).all():
            return None
        low = max(np.nanmin(extra @ charges / saved), price)
        price = low + max(step, _STEP * (size > _EXACT_STATES)) * (abs(low) + scale)
        after = solver.improve(charges + price * slot).policy
        if after[before == 0].any():
            return None
        step = 2 * step if np.array_equal(before, after) else 1e-7
        passes = (before > 0) & (after == 0)
        found = np.nan_to_num(extra[0, passes] / saved[0, passes, None])
        found[:, ONE] = (np.clip(found @ charges, low, price) - found @ charges) / charges[ONE]
        forms[passes] = found
    return forms
