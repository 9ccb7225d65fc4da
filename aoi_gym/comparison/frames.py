"""Rows as a pandas frame. pandas is imported only when a frame is asked for."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from aoi_gym.storage import FORMAT_VERSION

if TYPE_CHECKING:
    import pandas as pd


def as_frame(rows: Sequence[Mapping[str, Any]]) -> "pd.DataFrame":
    """The same columns as `write_csv`, with NaN where a number is missing."""
    import pandas as pd

    frame = pd.DataFrame([dict(row) for row in rows])
    empty = dict.fromkeys(frame.columns[frame.isna().all()], float)
    return frame.astype(empty).copy().assign(format_version=FORMAT_VERSION)
