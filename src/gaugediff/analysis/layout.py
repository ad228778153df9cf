"""Where a figure's panels go. Matplotlib's constrained layout would take as long as all the drawing."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import LayoutEngine
from matplotlib.transforms import Bbox

_LEAST = np.array([0.25, 0.3, 0.25, 0.3])  # inches left, below, right and above: a tick's label, or a title
_PAD = 0.06


def cells(figure: Figure) -> list[Bbox]:
    """The pixels that each panel has to itself: equal parts of what the legend leaves."""
    top = min((legend.get_window_extent().y0 for legend in figure.legends), default=figure.bbox.y1)
    found = []
    for panel in figure.axes:
        place = panel.get_subplotspec()
        assert place is not None
        rows, columns, index, _ = place.get_geometry()
        (row, column), width, height = divmod(index, columns), figure.bbox.width / columns, top / rows
        found.append(Bbox.from_bounds(column * width, top - (row + 1) * height, width, height))
    return found


class CellLayout(LayoutEngine):
    """Measures each panel's labels once, and shrinks the panel until they are inside its cell."""

    _adjust_compatible = False
    _colorbar_gridspec = False

    def execute(self, fig: Figure) -> None:
        placed = list(zip(fig.axes, cells(fig), strict=True))
        for panel, cell in placed:
            _place(fig, panel, cell, _LEAST * fig.dpi)
        margins = np.array([_overhang(panel) for panel in fig.axes]) + _PAD * fig.dpi
        margins[:, 1] = margins[:, 1].max()  # so that the horizontal axes are level
        for (panel, cell), margin in zip(placed, margins, strict=True):
            _place(fig, panel, cell, np.maximum(margin, _LEAST * fig.dpi))


def _overhang(panel: Axes) -> list[float]:
    """How many pixels the labels reach beyond the panel: left, below, right and above."""
    frame = panel.bbox
    box = Bbox.union([frame, *filter(None, (axis.get_tightbbox() for axis in (panel.xaxis, panel.yaxis)))])
    right = max([box.x1, *(text.get_window_extent().x1 for text in panel.texts)])
    return [frame.x0 - box.x0, frame.y0 - box.y0, right - frame.x1, box.y1 - frame.y1]


def _place(figure: Figure, panel: Axes, cell: Bbox, margins: np.ndarray) -> None:
    """Labels that are too long are cut off, and leave the panel a quarter of its cell."""
    margins = margins.reshape(2, 2)
    margins = margins * np.minimum(1, 0.75 * np.array(cell.size) / margins.sum(0))
    corners = cell.get_points() + margins * [[1], [-1]]
    panel.set_position(Bbox(corners / figure.bbox.size))
    panel.set_in_layout(True)  # set_position turns that off, and a notebook would crop the panel away
