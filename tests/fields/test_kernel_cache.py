"""Machine code on disk: when it is stale, and who may share it."""

import ast
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from filelock import FileLock, Timeout
from numba import types
from numba.core.dispatcher import Dispatcher

from gaugediff.fields.lanes.compiler import cache

directory_now = cache.cache_directory.__wrapped__


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))


def imported_files(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gaugediff"):
            yield Path(find_spec(node.module).origin)


def test_the_sources_are_all_that_kernels_are_made_of():
    lanes = set((cache._FIELDS / "lanes").rglob("*.py"))
    marks = "@Kernel", "@formula", "@intrinsic", "@register_jitable"
    compiled = {path for path in lanes if any(mark in path.read_text() for mark in marks)}
    imported = {file for path in lanes & set(cache.sources()) for file in imported_files(path)}
    assert {"layer.py", "values.py", "spinors.py"} <= {path.name for path in compiled | imported}
    never_compiled = {cache._FIELDS / "transforms.py"}
    assert compiled | imported <= set(cache.sources()) | never_compiled


def test_an_edit_to_any_kernel_source_changes_the_cache(tmp_path, monkeypatch):
    count = len(cache.sources())
    monkeypatch.setattr(cache, "_FIELDS", shutil.copytree(cache._FIELDS, tmp_path / "fields"))
    folders = {directory_now()}
    for path in cache.sources():
        path.write_text(path.read_text() + "# edited\n")
        folders.add(directory_now())
    assert len(folders) == count + 1


def test_unlike_cpus_have_their_own_caches(monkeypatch):
    folders = set()
    for name, features in [("znver4", "+avx512f"), ("znver4", "-avx512f"), ("skylake", "+avx512f")]:
        monkeypatch.setattr(cache.numba.config, "CPU_NAME", name)
        monkeypatch.setattr(cache.numba.config, "CPU_FEATURES", features)
        folders.add(directory_now())
    assert len(folders) == 3


def double(x):
    return 2 * x


@pytest.fixture
def compile_afresh(monkeypatch):
    monkeypatch.setattr(cache, "cache_directory", directory_now)
    return lambda: cache.compiled.__wrapped__(double, (types.int64,)).entry_point


def test_code_is_compiled_without_a_writable_cache(tmp_path, compile_afresh):
    (tmp_path / "cache").write_text("not a folder")
    assert directory_now() is None and compile_afresh()(2) == 4


def test_others_must_wait_while_a_function_is_compiled(compile_afresh, monkeypatch):
    compile_now, locks = Dispatcher.compile, []

    def compile_under_lock(dispatcher, signature):
        locks.extend(directory_now().glob("*.lock"))
        with pytest.raises(Timeout):
            FileLock(locks[0]).acquire(timeout=0)
        return compile_now(dispatcher, signature)

    monkeypatch.setattr(Dispatcher, "compile", compile_under_lock)
    assert compile_afresh()(2) == 4
    with FileLock(locks[0], timeout=0):  # a holder that never lets go only delays the others
        monkeypatch.setattr(cache, "_PATIENCE", 0.01)
        assert compile_afresh()(2) == 4
