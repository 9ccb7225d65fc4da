"""`Comparison`, the result of `evaluate`, and the printing and saving that all results share."""

import abc
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import RenderableType

from aoi_gym.bounds.summary import Bounds
from aoi_gym.comparison import latex
from aoi_gym.comparison.rows import Row, as_frame, user_columns, user_rows
from aoi_gym.comparison.tables import comparison_tables, comparison_tabular
from aoi_gym.scenario import Scenario
from aoi_gym.simulation.run_length import RunLength
from aoi_gym.simulation.statistics import Result
from aoi_gym.storage import FORMAT_VERSION, claimed, write_atomically, write_csv, write_json
from aoi_gym.terminal import as_html, as_text
from aoi_gym.version import VERSION

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Report(abc.ABC):
    """A result that prints as tables, in a notebook too, and saves its tables and its plot."""

    _plot_name: str  # of its files

    @abc.abstractmethod
    def plot(self) -> "Figure": ...

    @abc.abstractmethod
    def _tables(self) -> list[RenderableType]: ...

    @abc.abstractmethod
    def _write_tables(self, folder: Path) -> None: ...

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the tables, and the plot as PNG and PDF. A folder with files needs `overwrite`."""
        from aoi_gym.comparison.plots.style import save_figure

        with claimed(Path(folder), overwrite):
            self._write_tables(Path(folder))
            save_figure(self.plot(), Path(folder, self._plot_name))

    def __repr__(self) -> str:
        return as_text(self._tables())

    def _repr_html_(self) -> str:
        return as_html(self._tables())


@dataclass(frozen=True)
class SeedSpread:
    """The costs of one agent's training seeds. They are None if any seed is unstable."""

    policy: str
    seeds: int
    constraints_met: bool | None
    median: float | None = None
    best: float | None = None
    worst: float | None = None
    sd: float | None = None
    difference: float | None = None  # mean over the seeds, against the baseline
    difference_ci95: float | None = None


@dataclass(frozen=True, repr=False)
class Comparison(Report):
    """What `evaluate` measured. `comparison["pi_h"]` is one policy's `Result`.

    `print` shows the tables, and `save` writes comparison.json, .csv, .tex, .png and .pdf.

    Attributes:
        scenario: The network.
        results: Each policy's cost, gap, verdict and users, in the order asked for.
        bounds: The optimum and the lower bounds, where they are known.
        schedule: The run length: replicas, their slots and warm-up, and the seed.
        baseline: The label of the policy that differences are taken against, or None.
        seed_spreads: The spread of costs, for each agent that has several training seeds.
        skipped: The default policies that do not apply, each with the reason.
        notes: What a policy says of itself, such as what `whittle` bids for each arm.
    """

    scenario: Scenario
    results: tuple[Result, ...]
    bounds: Bounds
    schedule: RunLength
    baseline: str | None
    seed_spreads: tuple[SeedSpread, ...]
    skipped: Mapping[str, str]
    notes: tuple[str, ...] = ()

    _plot_name = "comparison"

    def __getitem__(self, policy: str) -> Result:
        return {result.policy: result for result in self.results}[policy]

    def ranked(self) -> list[Result]:
        """Best first. A policy that breaks a constraint comes after all that meet them."""
        return sorted(self.results, key=lambda result: result.rank)

    def to_dict(self) -> dict[str, Any]:
        """What comparison.json holds."""
        ranks = {result.policy: rank for rank, result in enumerate(self.ranked(), 1)}
        return {
            "aoi_gym": VERSION,
            "scenario": self.scenario.name,
            "seed": self.schedule.seed,
            "replicas": self.schedule.replicas,
            "warmup": self.schedule.warmup,
            "baseline": self.baseline,
            "bounds": asdict(self.bounds),
            "results": [
                {**result.to_dict(), "rank": ranks[result.policy]} for result in self.results
            ],
            "seed_spreads": [asdict(spread) for spread in self.seed_spreads],
            "skipped": dict(self.skipped),
            **({"notes": list(self.notes)} if self.notes else {}),
        }

    def rows(self) -> list[Row]:
        """One flat row for each policy and user."""
        return [
            {"scenario": self.scenario.name, **row}
            for result in self.ranked()
            for row in user_rows(result.to_dict())
        ]

    def to_frame(self, *, users: bool = False) -> "pd.DataFrame":
        """One row for each policy, in the order asked for, or with `users` comparison.csv."""
        if users:
            return as_frame(self.rows())
        bounds = {name: asdict(self.bounds)[name] for name in ("optimum", "lower_bound")}
        return as_frame(
            [
                {"scenario": self.scenario.name}
                | {key: value for key, value in result.items() if key != "users"}
                | bounds
                | user_columns(result)
                for result in self.to_dict()["results"]
            ]
        )

    def to_latex(
        self, *, users: bool = False, caption: str | None = None, label: str | None = None
    ) -> str:
        """A booktabs table, best policy first. `users` adds each user's means and limits.

        With a `caption`, which is plain text, or a `label`, the table comes in a float.
        """
        return latex.floated(comparison_tabular(self, users), caption, label)

    def plot(self) -> "Figure":
        """Draw each policy's cost, and how it stands with each kind of constraint."""
        from aoi_gym.comparison.plots.costs import plot_comparison

        return plot_comparison(self)

    def _tables(self) -> list[RenderableType]:
        return comparison_tables(self)

    def _write_tables(self, folder: Path) -> None:
        write_json(folder / "comparison.json", self.to_dict())
        write_csv(folder / "comparison.csv", self.rows())
        heading = f"% format_version {FORMAT_VERSION}; needs \\usepackage{{booktabs}}\n"
        write_atomically(folder / "comparison.tex", (heading + self.to_latex()).encode())
