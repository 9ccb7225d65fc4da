"""One frame of the viewer, with a lane for each user."""

import functools
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from aoi_gym.envs.lanes import WINDOW, Lane

_ZOOM = 2  # drawn larger and then reduced, for smooth lines
_WIDTH, _LEFT, _SLOT, _HEADER, _LANE, _CHART = (_ZOOM * n for n in (672, 180, 10, 36, 68, 42))
_DETAILS = _ZOOM * 16  # one more line of text
_INK, _FAINT, _RULE, _LOST = "#222222", "#666666", "#dddddd", "#D55E00"
_COLOURS = {"aoi": "#0072B2", "latency": "#E69F00", "throughput": "#009E73"}


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(path, _ZOOM * size)


def draw_frame(headline: str, lanes: Sequence[Lane], footnote: str) -> NDArray[np.uint8]:
    pitch = _LANE + _DETAILS * any(lane.details for lane in lanes)
    height = _HEADER + pitch * len(lanes) + 40 * bool(footnote)
    image = Image.new("RGB", (_WIDTH, height), "white")
    pen = ImageDraw.Draw(image)
    pen.text((20, 18), headline, _INK, _font(14))
    pen.text((_WIDTH - 24, 22), "● delivered   × lost", _FAINT, _font(12), anchor="ra")
    for row, lane in enumerate(lanes):
        _draw_lane(pen, lane, _HEADER + row * pitch)
    pen.text((20, height - 38), footnote, _FAINT, _font(12))
    return np.array(image.reduce(_ZOOM))


def _draw_details(pen: ImageDraw.ImageDraw, text: str, top: int) -> None:
    """Start under the chart, or further left and smaller if the text is long."""
    size, right = 10, _WIDTH - 20
    while pen.textlength(text, _font(size)) > right - 20:
        size -= 1
    pen.text(
        (min(_LEFT, right - pen.textlength(text, _font(size))), top), text, _FAINT, _font(size)
    )


def _draw_lane(pen: ImageDraw.ImageDraw, lane: Lane, top: int) -> None:
    colour, floor, right = _COLOURS[lane.user.kind], top + _CHART, _LEFT + WINDOW * _SLOT
    name = lane.user.name
    while pen.textlength(name, _font(14)) > _LEFT - 40:
        name = name[:-2] + "…"
    pen.text((20, top + 14), name, colour, _font(14))
    pen.text((20, top + 54), lane.reading, _FAINT, _font(12))
    _draw_details(pen, lane.details, floor + 30)
    pen.line([(_LEFT, floor), (right, floor)], _RULE, 2)

    scale = _CHART / lane.top
    points = [
        (_LEFT + slot * _SLOT, floor - level * scale) for slot, level in enumerate(lane.levels)
    ]
    if lane.user.kind == "latency":
        for x, y in points:
            pen.rectangle([(x + 2, y), (x + _SLOT - 2, floor)], colour if y < floor else _RULE)
    elif lane.user.kind == "aoi":
        # Within a slot the AoI climbs by one, up to the value that the slot's cost counts.
        teeth = [corner for x, y in points for corner in ((x, y + scale), (x + _SLOT, y))]
        pen.line(teeth, colour, 4, joint="curve")
    else:
        target = floor - (lane.user.min_throughput or 0) * scale
        for x in range(_LEFT, right, _SLOT):
            pen.line([(x, target), (x + _SLOT // 2, target)], _FAINT, 2)
        pen.line([(x + _SLOT / 2, y) for x, y in points], colour, 4, joint="curve")
    for (x, _), outcome in zip(points, lane.outcomes, strict=True):
        if outcome is not None:
            mark, ink, size = ("●", colour, 10) if outcome else ("×", _LOST, 13)
            pen.text((x + _SLOT / 2, floor + 16), mark, ink, _font(size), anchor="mm")
