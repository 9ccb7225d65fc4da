"""What all figures share: colours, labels and saving."""

import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_gym.bounds.summary import Bounds
from aoi_gym.storage import write_atomically

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#999999", "#222222"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, BLACK, GREY)
MARKERS = "osD^vP<X>"

_SYMBOLS = {"pi_h": r"$\pi_H$", "pi_vw": r"$\pi_{VW}$", "pi_rd": r"$\pi_{RD}$"}


def plain(text: str, longest: int = 32) -> str:
    """Keep a user's text from being read as maths or as a hidden legend entry, and shorten it."""
    if len(text) > longest:
        text = f"{text[: longest // 3]}…{text[-2 * longest // 3 :]}"
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def policy_label(name: str) -> str:
    return _SYMBOLS.get(name) or plain(name)


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure((width, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e8e8e8")
        panel.set_axisbelow(True)
    return figure, panels


def reference_line(bounds: Bounds) -> tuple[str, float] | None:
    if bounds.optimum:
        return "optimum", bounds.optimum
    return ("lower bound", bounds.lower_bound) if bounds.lower_bound else None


def use_log_if_wide(panel: Axes, axis: str, values: Iterable[float]) -> None:
    """Switch to a log scale when one poor policy would flatten the others."""
    shown = list(values)
    if shown and min(shown) > 0 and max(shown) > 20 * min(shown):
        panel.set(**{f"{axis}scale": "log"})


def save_figure(figure: Figure, path: Path) -> None:
    content = io.BytesIO()
    # Publishers ask for TrueType fonts in PDF; a name in an unknown script is no reason to warn.
    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format=path.suffix[1:], dpi=160)
    write_atomically(path, content.getvalue())
