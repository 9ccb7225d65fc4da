"""The outcome of a comparison, as users get it: it can be printed and saved."""

import os
from pathlib import Path

from aoi_gym.comparison.findings import Findings
from aoi_gym.comparison.tables import comparison_tables
from aoi_gym.storage import refuse_existing, write_csv, write_json
from aoi_gym.terminal import as_text


class Comparison(Findings):
    """`comparison["pi_h"]` is one policy's `Result`; `print(comparison)` shows the tables."""

    def __str__(self) -> str:
        return as_text(comparison_tables(self))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write comparison.json, comparison.csv and comparison.png."""
        from aoi_gym.comparison.plots.comparison import plot_comparison
        from aoi_gym.comparison.plots.style import save_figure

        folder = Path(folder)
        refuse_existing(folder, overwrite)
        write_json(folder / "comparison.json", self.to_dict())
        write_csv(folder / "comparison.csv", self.rows())
        save_figure(plot_comparison(self), folder / "comparison.png")
