"""What all our figures share. None of it changes the settings of a user's own figures."""

import io
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
from matplotlib.figure import Figure

BLUE, ORANGE = "#0072b2", "#d55e00"
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#000000")

_INLINE_WIDTH_PX = 1000
_LONGEST_NAME = 24  # characters; a longer one would squeeze the panel beside it
# Ids are no formulas, and numbers have no exponent or offset.
_PLAIN_TEXT: Any = {
    "text.parse_math": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-9, 12),
}

Arguments = ParamSpec("Arguments")


class Picture(Figure):
    """A figure that a notebook shows with no pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=_INLINE_WIDTH_PX / self.get_figwidth())
        return file.getvalue()


def shortened(name: str) -> str:
    """A long name loses its middle, since names often differ only at one end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def styled(
    font_size: float = 10, dpi: float = 110
) -> Callable[[Callable[Arguments, Picture]], Callable[Arguments, Picture]]:
    def decorate(draw: Callable[Arguments, Picture]) -> Callable[Arguments, Picture]:
        @wraps(draw)
        def draw_styled(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Picture:
            with matplotlib.rc_context({"font.size": font_size, "figure.dpi": dpi, **_PLAIN_TEXT}):
                figure = draw(*arguments, **keywords)
                for axes in figure.axes:
                    axes.spines[["top", "right"]].set_visible(False)
                    # Ticks are otherwise made only when drawn, by which time the style has been undone.
                    axes.get_xticklabels(), axes.get_yticklabels()
            return figure

        return draw_styled

    return decorate
