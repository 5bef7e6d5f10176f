"""Whether a figure can be drawn, and saving it. This imports matplotlib only when it is called."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from chargectl.config.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def require_matplotlib() -> None:
    try:
        import_module("matplotlib")
    except ImportError:
        raise InputError(
            'Plots need the extra "plot". In the chargectl checkout, run: pip install ".[plot]" '
            "(or anywhere: pip install matplotlib)"
        ) from None


def save(figure: "Figure", path: Path) -> None:
    import matplotlib

    try:
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse the default, Type 3
            figure.savefig(path)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be written ({error}). Name a .png, .svg or .pdf in a folder that exists."
        ) from None
