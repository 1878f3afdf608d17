"""Previews of a command's result. Pillow draws them, since matplotlib takes longer to load than a slice to solve."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..files import atomic_path, printable

_SIDE = 640  # of a panel. This and the next three are in pixels.
_MARGIN = 16
_LINE = 22  # the height of a line of text
_BAR = 12  # the height of the grey scale
_BLOCKY_ZOOM = 3  # from this magnification on, pixels are shown as blocks


@dataclass(frozen=True)
class PreviewPanel:
    """One image of a preview, with its grey scale."""

    title: str
    values: np.ndarray
    low: float  # black
    high: float  # white
    meaning: str  # of the grey scale
    stretch: bool = False  # fill the panel, for an array whose axes have different units


def _picture(panel: PreviewPanel) -> Image.Image:
    fractions = (np.nan_to_num(panel.values, nan=panel.low) - panel.low) / ((panel.high - panel.low) or 1.0)
    picture = Image.fromarray((255 * fractions.clip(0, 1)).round().astype(np.uint8))
    zoom = _SIDE / max(picture.size)
    width, height = (_SIDE, _SIDE) if panel.stretch else (max(round(side * zoom), 1) for side in picture.size)
    return picture.resize((width, height), Image.Resampling.BOX if zoom > _BLOCKY_ZOOM else Image.Resampling.BICUBIC)


def save_preview(path: Path, panels: Sequence[PreviewPanel]) -> None:
    """Write the panels side by side, or from four on in two rows.

    Each has its title above it and its grey scale below.
    """
    across = len(panels) // 2 if len(panels) >= 4 else len(panels)
    pitch = _SIDE + _MARGIN
    height = _MARGIN + _LINE + _SIDE + _MARGIN + _BAR + _LINE
    page = Image.new("L", (_MARGIN + pitch * across, height * (len(panels) // across)), "white")
    draw = ImageDraw.Draw(page)
    font = ImageFont.load_default(15)
    ramp = Image.fromarray(np.tile(np.linspace(0, 255, _SIDE).astype(np.uint8), (_BAR, 1)))
    for k, panel in enumerate(panels):
        left = _MARGIN + k % across * pitch
        top = k // across * height + _MARGIN + _LINE
        picture = _picture(panel)
        bar = top + _SIDE + _MARGIN // 2
        page.paste(picture, (left + (_SIDE - picture.width) // 2, top + (_SIDE - picture.height) // 2))
        page.paste(ramp, (left, bar))
        draw.rectangle((left, bar, left + _SIDE - 1, bar + _BAR), outline="black")
        labels = [(printable(panel.title), 0.5, top - _LINE), (f"{panel.low:.3g}", 0, bar + _BAR + 4)]
        labels += [(panel.meaning, 0.5, bar + _BAR + 4), (f"{panel.high:.3g}", 1, bar + _BAR + 4)]
        for text, place, y in labels:
            draw.text((left + place * (_SIDE - draw.textlength(text, font)), y), text, "black", font)
    with atomic_path(path) as temporary:
        page.save(temporary, compress_level=1, compress_type=zlib.Z_RLE)  # quick, and suits noise
