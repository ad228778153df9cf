"""The steps of docs/kernels.md give a kernel that runs, and agrees with the torch backend."""

import re
import sys
from pathlib import Path
from types import ModuleType
from unittest.mock import Mock, patch

from gaugediff.fields.lanes.fused import FUSED

PAGE = Path(__file__).parents[2] / "docs/kernels.md"


def test_the_pages_own_test_passes_on_its_kernel(any_group, rng, monkeypatch):
    blocks = re.findall(r"```python\n# (?:src/)?(\S+)\.py\n(.*?)```", PAGE.read_text(), re.DOTALL)
    assert len(blocks) == PAGE.read_text().count("```python")
    with patch.dict(FUSED):
        for path, code in blocks:
            module = ModuleType(path.replace("/", "."))
            if module.__name__ not in sys.modules:
                monkeypatch.setitem(sys.modules, module.__name__, module)
            exec(code, vars(module))
        FUSED["transported"] = Mock(wraps=FUSED["transported"])
        module.test_transport_agrees_with_torch(any_group, rng)
        assert FUSED["transported"].call_count == 2  # on both targets
