from pathlib import Path
PAGE = Path(__file__).parents[1] / "docs/models.md"
def page(records): return ""
