"""Main effects, over the quantiles or the values of the inputs."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsurr import _drawing as draw
from jaxsurr._inputs.discrete import label_text
from jaxsurr._inputs.inputs import joint_law
from jaxsurr._inputs.joint import JointLaw

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

LEVELS = np.linspace(0.005, 0.995, 199)
_MOST_LABELLED = 12  # the names of more categories than this would overlap along a curve


def effect(emulator: draw.Emulator, j: int, points: np.ndarray, output: draw.Output) -> np.ndarray:
    """The main effect of input `j` at each point."""
    return draw.one_output(np.asarray(emulator.component((j,))(points)), output)


def category_bars(
    ax: "Axes", emulator: draw.Emulator, j: int, point: np.ndarray, output: draw.Output
) -> None:
    """A bar for each category of input `j`, which have no order to draw a curve along."""
    codes = joint_law(emulator.inputs).levels(j)[0]
    points = np.tile(point, (len(codes), 1))
    points[:, j] = codes
    ax.bar(range(len(codes)), effect(emulator, j, points, output))
    labels = [draw.literal(label_text(label)) for label in joint_law(emulator.inputs).labels(j)]
    ax.set_xticks(range(len(codes)), labels, rotation=90 if len(codes) > 6 else 0)
    ax.axhline(0, color="0.4", linewidth=0.8)


def category_steps(
    ax: "Axes", inputs: JointLaw, j: int, codes: np.ndarray, curve: np.ndarray, rank: int
) -> "Line2D":
    """A level for each category, as wide as its probability and under its name."""
    changes = np.append(False, np.diff(codes) != 0)
    (line,) = ax.plot(LEVELS, np.where(changes, np.nan, curve), **draw.style(rank))
    labels = inputs.labels(j)
    if len(labels) > _MOST_LABELLED:
        return line
    for code, label in zip(inputs.levels(j)[0], labels, strict=True):
        if (own := np.isclose(codes, code, rtol=1e-6, atol=0)).any():
            text, place = draw.literal(label_text(label)), (LEVELS[own].mean(), curve[own][0])
            ax.text(*place, text, color=line.get_color(), size="small", ha="center", va="bottom")
    return line
