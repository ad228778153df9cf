"""HTML pages that need no other file and no network."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from gaugediff.storage.atomic import atomic_path


def render(template: str, **context: Any) -> str:
    """Fill a template. Everything in `context` is escaped, so names and paths stay text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gaugediff.analysis"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["inline"] = _inline
    return environment.get_template(template).render(context)


def write_text(path: Path, text: str) -> None:
    """Replace `path` at one stroke. File names that are not valid Unicode are written as escapes."""
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_bytes(text.encode(errors="backslashreplace"))


def _inline(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
