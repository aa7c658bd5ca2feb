"""What the files of the gallery share: their arguments, their figure and their verdict."""

import argparse
import sys
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike


class Run:
    """One run of a gallery file, as its command line asks for it."""

    def __init__(self, file: str, description: str | None) -> None:
        parser = argparse.ArgumentParser(
            description=description, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        parser.add_argument("--small", action="store_true", help="run a smaller, quicker instance")
        parser.add_argument("--out", type=Path, default="out", help="the folder for the figure")
        arguments = parser.parse_args()
        self.small: bool = arguments.small
        self.path: Path = arguments.out / f"{Path(file).stem}.png"

    def finish(self, figure: Figure, checks: dict[str, bool]) -> None:
        """Save the figure, then exit with an error unless every named claim holds."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.path, dpi=110)
        print(f"Saved {self.path}")
        if failed := [claim for claim, holds in checks.items() if not holds]:
            sys.exit("\n".join(f"FAILED: expected that {claim}" for claim in failed))


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def show_image(ax: Axes, image: ArrayLike, title: str) -> None:
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set_title(title, fontsize=10)
    ax.set_axis_off()
