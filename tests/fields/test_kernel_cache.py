"""Machine code on disk: when it is stale, and who may share it."""

import ast
import errno
import shutil
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import Mock

import pytest
from filelock import FileLock, Timeout

from gaugediff.fields.lanes.compiler import cache

CODE = bytes(range(200))


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))


def imported_files(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gaugediff"):
            yield Path(find_spec(node.module).origin)


def test_the_sources_are_all_that_kernels_are_made_of():
    lanes = set((cache._FIELDS / "lanes").rglob("*.py"))
    marks = "@Kernel", "@formula", "@intrinsic", "@inlined"
    compiled = {path for path in lanes if any(mark in path.read_text() for mark in marks)}
    imported = {file for path in lanes & set(cache.sources()) for file in imported_files(path)}
    assert {"layer.py", "values.py", "spinors.py"} <= {path.name for path in compiled | imported}
    never_compiled = {
        cache._FIELDS / name for name in ("transforms.py", "signals.py", "devices.py", "__init__.py")
    }
    assert compiled | imported <= set(cache.sources()) | never_compiled


def test_the_cache_follows_the_content_of_the_sources_and_not_their_place(tmp_path, monkeypatch):
    count, versions = len(cache.sources()), {cache._version()}
    monkeypatch.setattr(cache, "_FIELDS", shutil.copytree(cache._FIELDS, tmp_path / "fields"))
    assert {cache._version()} == versions
    for path in cache.sources():
        path.write_text(path.read_text() + "# edited\n")
        versions.add(cache._version())
    assert len(versions) == count + 1


def test_unlike_cpus_and_sources_have_their_own_caches(monkeypatch):
    folders = set()
    for cpu in [("znver4", "+avx512f"), ("znver4", "-avx512f"), ("skylake", "+avx512f")]:
        monkeypatch.setattr(cache, "cpu", Mock(return_value=cpu))
        folders.add(cache.cache_directory())
    monkeypatch.setattr(cache, "_VERSION", "edited")
    assert len(folders | {cache.cache_directory()}) == 4


def compilations(times=2):
    make = Mock(return_value=CODE)
    assert [cache.stored("kernel", make) for _ in range(times)] == [CODE] * times
    return make.call_count


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:32],
        lambda content: content[:-1],
        lambda content: bytes(len(content)),
        lambda content: content[:99] + bytes([content[99] ^ 1]) + content[100:],
        lambda content: (cache.cache_directory() / "other.bin").read_bytes(),
    ],
    ids=["empty", "no code", "cut", "zeros", "one bit", "another kernel's"],
)
def test_a_damaged_file_is_replaced(damage):
    cache.stored("other", lambda: b"other code")
    assert compilations() == 1
    file = cache.cache_directory() / "kernel.bin"
    file.write_bytes(damage(file.read_bytes()))
    assert compilations() == 1


@pytest.mark.parametrize("name", ["kernel.bin", "kernel.lock"])
def test_a_folder_in_place_of_a_file_is_no_error(name):
    (cache.cache_directory() / name).mkdir(parents=True)
    assert compilations(1) == 1 and not list(cache.cache_directory().glob("*.part"))


def test_code_is_compiled_without_a_writable_cache(tmp_path):
    (tmp_path / "cache").write_text("not a folder")
    assert compilations() == 2


def test_a_full_disk_keeps_no_part_of_a_file(monkeypatch):
    def fill(path, content):
        path.write_text("a part")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert compilations() == 2
    assert {path.suffix for path in cache.cache_directory().iterdir()} <= {".lock"}


def test_a_cache_may_vanish_during_a_compilation(tmp_path):
    assert cache.stored("kernel", lambda: shutil.rmtree(tmp_path / "cache") or CODE) == CODE
    assert compilations() == 1


def test_others_must_wait_while_a_function_is_compiled(monkeypatch):
    lock = cache.cache_directory() / "kernel.lock"

    def make():
        with pytest.raises(Timeout):
            FileLock(lock).acquire(timeout=0)
        return CODE

    assert cache.stored("kernel", make) == CODE
    lock.with_suffix(".bin").unlink()
    with FileLock(lock, timeout=0):  # a holder that never lets go only delays the others
        monkeypatch.setattr(cache, "_PATIENCE", 0.01)
        assert compilations() == 1
