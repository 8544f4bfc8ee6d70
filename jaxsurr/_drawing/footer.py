"""The warnings of all the axes in a figure, in a strip of their own at its foot.

This module imports matplotlib, so it is itself imported only to draw.
"""

import textwrap
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.text import Text
from matplotlib.transforms import Bbox

_MARGIN_INCHES = 0.08
# Wrapping starts from letters narrower than any font's, and shortens the lines until they fit.
_NARROWEST_LETTER = 0.4


class WarningText(Text):
    """One warning. It belongs to its axes, so clearing them removes it; the footer places it."""

    def __init__(self, sentence: str, figure: Figure) -> None:
        super().__init__(text=f"Warning: {sentence}", color="firebrick", parse_math=False)
        self.sentence = sentence
        self.set(size="small", va="bottom", usetex=False, transform=figure.transFigure)
        self.set(clip_on=False, in_layout=False)


class Footer(Artist):
    """Stacks the warnings and lifts the axes clear of them, each time the figure is drawn."""

    zorder = -1  # drawn before the axes, so that it can still move them

    def __init__(self, figure: Figure) -> None:
        super().__init__()
        self.root = figure
        self.added_inches = 0.0

    def arrange(self, renderer: RendererBase | None = None) -> Bbox | None:
        """Wrap and stack the warnings. Returns their extent in pixels, if there are any."""
        page = self.root.transFigure.transform_bbox(Bbox.unit())
        margin = _MARGIN_INCHES * self.root.dpi
        left, bottom = page.x0 + margin, self._floor(page, renderer) + margin
        boxes = []
        for text, message in reversed(self._messages()):
            x, y = self.root.transFigure.inverted().transform((left, bottom))
            text.set_position((x, y))
            boxes.append(_wrap(text, message, page.width - 2 * margin, renderer))
            bottom = boxes[-1].y1 + margin / 2
        return Bbox.union(boxes) if boxes else None

    def make_room(self) -> None:
        """Make the figure taller by the footer's height, so that the axes keep their size."""
        box, engine = self.arrange(), self.root.get_layout_engine()
        inches = box.height / self.root.dpi + 2 * _MARGIN_INCHES if box else 0.0
        before = self.root.get_figheight()
        after = before + inches - self.added_inches
        self.root.set_figheight(after)
        if isinstance(engine, ConstrainedLayoutEngine | TightLayoutEngine):
            left, bottom, right, top = engine.get()["rect"] or (0, 0, 1, 1)
            raised = (bottom * before + after - before) / after
            if isinstance(engine, ConstrainedLayoutEngine):
                top -= raised - bottom  # its rectangle ends in a width and a height
            engine.set(rect=(left, raised, right, top))
        self.added_inches = inches

    def get_tightbbox(self, renderer: RendererBase | None = None) -> Bbox | None:
        return self.arrange(renderer)

    def draw(self, renderer: RendererBase | None) -> None:
        if box := self.arrange(renderer):
            # Axes of a fixed aspect rise by less than they are asked to, so it may take repeats.
            for _ in range(4):
                if not self._lift_axes(box.y1, renderer):
                    break

    def _messages(self) -> list[tuple[WarningText, str]]:
        """Each different warning once, with the axes that it is about if there are several."""
        panels = [ax for ax in self.root.axes if ax.get_label() != "<colorbar>"]
        owners: dict[str, tuple[WarningText, list[str]]] = {}
        for ax in panels:
            for text in _warnings_of(ax):
                text.set_visible(text.sentence not in owners)
                owners.setdefault(text.sentence, (text, []))[1].append(_panel_name(ax, panels))
        if len(panels) == 1:
            return [(text, f"Warning: {text.sentence}") for text, _ in owners.values()]
        return [
            (text, f"Warning ({'; '.join(at)}): {text.sentence}") for text, at in owners.values()
        ]

    def _floor(self, page: Bbox, renderer: RendererBase | None) -> float:
        """The top of any label or legend that the figure has along its lower edge."""
        boxes = [a.get_window_extent(renderer) for a in (*self.root.texts, *self.root.legends)]
        low = [box.y1 for box in boxes if box.y0 < page.y0 + 0.05 * page.height]
        return max([page.y0, *(y for y in low if y < page.y0 + 0.3 * page.height)])

    def _lift_axes(self, level: float, renderer: RendererBase | None) -> bool:
        """Squeeze all axes upward if any of their labels is below `level`. Says if they moved."""
        shown = [ax for ax in self.root.axes if ax.get_visible()]
        lowest = min(box.y0 for ax in shown if (box := ax.get_tightbbox(renderer)))
        if lowest >= level:
            return False
        frames = [ax.get_position(original=True) for ax in shown]
        frames = [
            f.transformed(ax.figure.transSubfigure) for f, ax in zip(frames, shown, strict=True)
        ]
        whole = Bbox.union(frames)
        scale = 1 - (level - lowest + _MARGIN_INCHES * self.root.dpi) / whole.height
        if scale <= 0:
            return False
        for ax, frame in zip(shown, frames, strict=True):
            y0, y1 = (whole.y1 - scale * (whole.y1 - y) for y in frame.intervaly)
            moved = Bbox.from_extents(frame.x0, y0, frame.x1, y1)
            in_layout = ax.get_in_layout()
            ax.set_position(moved.transformed(ax.figure.transSubfigure.inverted()))
            ax.set_in_layout(in_layout)  # set_position turns it off
        return True


def set_warnings(ax: Axes, sentences: Sequence[str]) -> None:
    """Make these the warnings of the axes."""
    figure = ax.get_figure(root=True)
    assert isinstance(figure, Figure)
    for text in _warnings_of(ax):
        text.remove()
    for sentence in sentences:
        ax.add_artist(WarningText(sentence, figure))
    footers = [artist for artist in figure.artists if isinstance(artist, Footer)]
    if sentences and not footers:
        footers.append(Footer(figure))
        figure.add_artist(footers[0])
    for footer in footers:
        footer.make_room()


def _warnings_of(ax: Axes) -> list[WarningText]:
    return [text for text in ax.texts if isinstance(text, WarningText)]


def _panel_name(ax: Axes, panels: list[Axes]) -> str:
    """The title of the axes, or else their place in the grid."""
    title, spec = ax.get_title(), ax.get_subplotspec()
    if title and [panel.get_title() for panel in panels].count(title) == 1:
        return title.replace(r"\$", "$")
    if spec is None or any(panel.figure is not ax.figure for panel in panels):
        return f"panel {panels.index(ax) + 1}"
    spec = spec.get_topmost_subplotspec()
    return f"row {spec.rowspan.start + 1}, column {spec.colspan.start + 1}"


def _wrap(text: Text, message: str, width: float, renderer: RendererBase | None) -> Bbox:
    """Break the message into lines of at most `width` pixels. Returns its extent."""
    figure = text.figure
    letter = _NARROWEST_LETTER * float(text.get_fontsize()) * figure.dpi / 72
    letters = max(1, int(width / letter))
    while True:
        text.set_text(textwrap.fill(message, letters, break_on_hyphens=False))
        box = text.get_window_extent(renderer)
        if box.width <= width or letters == 1:
            return box
        letters = max(1, min(letters - 1, int(letters * width / box.width)))
