"""The suite's learning track: its budgets of steps, and its result, with a score at each budget."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from rich.console import RenderableType

from aoi_gym.comparison.rows import Row, Rows, grouped
from aoi_gym.errors import InputError, counted
from aoi_gym.experiments.arguments import SharedArguments
from aoi_gym.experiments.suite.networks import LEARNING
from aoi_gym.experiments.suite.report import SuiteResult, flat
from aoi_gym.experiments.suite.scores import OUTCOMES, Score, score_all, unrated
from aoi_gym.scenario.files.text import normalise
from aoi_gym.storage import write_csv
from aoi_gym.terminal import make_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Of version 1. A learner may finish its last rollout, and the usual rollouts divide each budget.
ROLLOUT = 8192
BUDGETS = (ROLLOUT, 4 * ROLLOUT, 16 * ROLLOUT)
OVER_BUDGET = "over budget"


def refuse_steps(arguments: SharedArguments) -> None:
    if "steps" in (normalise(str(name)) for name in arguments.overrides):
        raise InputError(
            f"the learning track fixes the steps, at up to {BUDGETS[-1]:,}; leave out steps, or "
            "use a sweep for other budgets",
            "steps",
        )


def budgeted(row: Row, budget: int | None) -> Row:
    """Add a run's budget to its row. A learner that took too many steps does not score."""
    is_over = budget is not None and (row["steps"] or 0) > budget + ROLLOUT
    return row | {"budget": budget} | (unrated(OVER_BUDGET) if is_over else {})


@dataclass(frozen=True, repr=False)
class LearningResult(SuiteResult):
    """What the learning track measured. A learner's `scores` are those at the largest budget.

    `save` writes results.csv, scores.csv, families.csv, curve.csv, curve.png and curve.pdf.
    `to_frame("budget")` is curve.csv.
    """

    track = LEARNING
    _name, _plot_name = "Learning track", "curve"
    _outcomes = (*OUTCOMES, OVER_BUDGET)
    _json_parts: ClassVar[dict[str, str]] = SuiteResult._json_parts | {"curve": "budget"}

    @functools.cached_property
    def curve(self) -> dict[int | None, dict[str, Score]]:
        """The learners' scores at each budget. The policies' are under None."""
        budgets = grouped(self.rows, "budget").items()
        return {budget: score_all(own, self._outcomes) for (budget,), own in budgets}

    def plot(self) -> "Figure":
        """Draw each learner's score against its steps, and each policy's as a level line."""
        from aoi_gym.comparison.plots.sweeps import plot_scores

        return plot_scores(self._rows_by("budget"), list(self.scores), BUDGETS, self._title)

    def failures(self) -> list[str]:
        """A line for each learner or policy that failed anywhere, or overran a budget."""
        over = grouped([row for row in self.rows if row["outcome"] == OVER_BUDGET], "policy")
        return super().failures() + [
            f"{learner} was over budget in {counted(len(runs), 'run')}, which score 0: first it "
            f"took {runs[0]['steps']:,} steps of {runs[0]['budget']:,} on {runs[0]['network']}. "
            f"Count the steps of all its envs, and keep a rollout to {ROLLOUT:,} steps"
            for (learner,), runs in over.items()
        ]

    @property
    def _scored(self) -> Rows:
        return [row for row in self.rows if row["budget"] in (None, BUDGETS[-1])]

    @property
    def _stamp(self) -> Row:
        return super()._stamp | {"track": self.track}

    def _rows_by(self, by: str) -> list[Row]:
        if by != "budget":
            return super()._rows_by(by)
        points = [(budget, score) for budget, own in self.curve.items() for score in own.values()]
        return [{"budget": budget} | flat(score) | self._stamp for budget, score in points]

    def _budget_lines(self) -> list[list[str]]:
        return [
            [
                f"{budget:,}",
                *(f"{own[name].score:.1f}" if name in own else "" for name in self.scores),
            ]
            for budget, own in self.curve.items()
            if budget
        ]

    def _tables(self) -> list[RenderableType]:
        lines = self._budget_lines()
        curve: list[RenderableType] = (
            ["", make_table(["steps", *self.scores], lines)] if lines else []
        )
        return [*super()._tables(), *curve]

    def _latex_blocks(self) -> list[list[list[str]]]:
        earlier = [[f"After {steps} steps", *cells] for steps, *cells in self._budget_lines()[:-1]]
        return [*super()._latex_blocks(), *([earlier] if earlier else [])]

    def _write_tables(self, folder: Path) -> None:
        super()._write_tables(folder)
        write_csv(folder / "curve.csv", self._rows_by("budget"))
