"""HTML pages that need no other file and no network."""

import base64
import hashlib
import io
from functools import cache
from typing import Any

import jinja2
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

_DPI, _CSS_DPI = 150, 92


def render(template: str, **context: Any) -> str:
    """Fill a template. Everything in `context` is escaped, so names and paths stay text."""
    return _environment().get_template(template).render(context)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gaugediff.analysis"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"tiles": _tiles, "digest": _digest}
    return environment


def _digest(script: str) -> str:
    """How a content security policy names the one script that may run."""
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def raster(figure: Figure) -> Image.Image:
    """A finished figure as pixels. It is drawn only once, since drawing is slow."""
    if not isinstance(canvas := figure.canvas, FigureCanvasAgg):
        figure.set_dpi(_DPI)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    return Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")


def cells(figure: Figure) -> list[Bbox]:
    """The pixels of each drawn panel with its labels. A row's have one height, which keeps them level."""
    boxes = [panel.get_tightbbox() or panel.bbox for panel in figure.axes]
    rows = [Bbox.union([x for x in boxes if x.containsy((box.y0 + box.y1) / 2)]) for box in boxes]
    return [
        Bbox([[box.x0, row.y0], [box.x1, row.y1]]).padded(3) for box, row in zip(boxes, rows, strict=True)
    ]


def _tiles(figure: Figure) -> dict[str, list[dict[str, Any]]]:
    """A figure cut into its legend's entries and its panels, which a narrow screen can wrap like words."""
    image, entries = raster(figure), []
    for legend in figure.legends:
        for text in legend.get_texts():
            handle = (legend.handlelength + legend.handletextpad) * float(text.get_fontsize()) * _DPI / 72
            box = Bbox(text.get_window_extent().get_points() - [[handle, 0], [0, 0]]).padded(3)
            entries.append(_tile(_cut(image, box), text.get_text()))
    panels = [
        _tile(_cut(image, cell), panel.get_title() or panel.get_xlabel())
        for panel, cell in zip(figure.axes, cells(figure), strict=True)
    ]
    return {"legend": entries, "panels": panels}


def _cut(image: Image.Image, box: Bbox) -> Image.Image:
    left, bottom, right, top = map(round, box.extents)
    width, height = image.size
    return image.crop((max(0, left), max(0, height - top), min(right, width), height - max(0, bottom)))


def _tile(image: Image.Image, text: str) -> dict[str, Any]:
    data = io.BytesIO()
    image.save(data, "png", compress_level=3)
    source = "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
    return {"source": source, "text": text, "width": image.width * _CSS_DPI // _DPI}
