"""HTML pages that need no other file and no network."""

import base64
import hashlib
import io
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

from gaugediff.storage.atomic import atomic_path

_DPI, _CSS_DPI = 150, 92


def render(template: str, **context: Any) -> str:
    """Fill a template. Everything in `context` is escaped, so names and paths stay text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gaugediff.analysis"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"tiles": _tiles, "digest": _digest}
    return environment.get_template(template).render(context)


def write_text(path: Path, text: str) -> None:
    """Replace `path` at one stroke. File names that are not valid Unicode are written as escapes."""
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_bytes(text.encode(errors="backslashreplace"))


def _digest(script: str) -> str:
    """How a content security policy names the one script that may run."""
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def raster(figure: Figure) -> Image.Image:
    """A finished figure as pixels. It is drawn only once, since that takes half a second."""
    if not isinstance(canvas := figure.canvas, FigureCanvasAgg):
        figure.set_dpi(_DPI)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    return Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")


def _tiles(figure: Figure) -> dict[str, list[dict[str, Any]]]:
    """A figure cut into its legend's entries and its panels, which a narrow screen can wrap like words."""
    image = raster(figure)

    def tile(box: Bbox, text: str) -> dict[str, Any]:
        left, bottom, right, top = map(round, box.padded(3).extents)
        corners = (
            max(0, left),
            max(0, image.height - top),
            min(right, image.width),
            image.height - max(0, bottom),
        )
        data = io.BytesIO()
        image.crop(corners).save(data, "png")
        source = "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
        return {"source": source, "text": text, "width": (corners[2] - corners[0]) * _CSS_DPI // _DPI}

    entries = []
    for legend in figure.legends:
        for text in legend.get_texts():
            handle = (legend.handlelength + legend.handletextpad) * float(text.get_fontsize()) * _DPI / 72
            entries.append(
                tile(Bbox(text.get_window_extent().get_points() - [[handle, 0], [0, 0]]), text.get_text())
            )
    boxes = [(panel.get_tightbbox(), panel.get_title() or panel.get_xlabel()) for panel in figure.axes]
    return {"legend": entries, "panels": [tile(box, text) for box, text in boxes if box is not None]}
