"""The cache of compiled code. Importing a module afresh stands for a new process."""

import errno
import importlib
import sys

import pytest
from numba.core import caching, config

from moepcli.runtime import compiling, kernel_cache

INNER = """
from moepcli.runtime.kernels import kernel
STEP = {step}
@kernel
def inner(x):
    return x * {factor}
"""
OUTER = """
from moepcli.runtime.kernels import kernel
from cached_inner import STEP, inner
@kernel
def add(x):
    return x + STEP
@kernel
def outer(x):
    return inner(x)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Calls a kernel with 10, and gives its result and whether it had to be compiled."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    (tmp_path / "cached_outer.py").write_text(OUTER)

    def forget():
        kernel_cache._file_digest.cache_clear()
        kernel_cache._folders.cache_clear()
        for name in ("cached_inner", "cached_outer"):
            sys.modules.pop(name, None)

    def run(name="add", step=1, factor=2):
        (tmp_path / "cached_inner.py").write_text(INNER.format(step=step, factor=factor))
        forget()
        importlib.invalidate_caches()
        function = getattr(importlib.import_module("cached_outer"), name)
        return function(10), bool(function.stats.cache_misses)

    yield run
    forget()


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:60], flip_a_bit])
def test_damage_costs_one_compilation(run, tmp_path, suffix, damage):
    assert run() == (11, True)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [(11, True), (11, False)]


def test_another_kernels_code_under_the_same_name_is_not_run(run, tmp_path):
    run(step=1)
    run(step=5)
    first, second = tmp_path.rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert run(step=1) == (11, True)


def refuse_writing(monkeypatch, code):
    def refuse(*arguments):
        raise OSError(code, "refused")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)


def test_a_full_cache_costs_a_compilation(run, monkeypatch):
    refuse_writing(monkeypatch, errno.ENOSPC)
    assert [run(), run()] == [(11, True), (11, True)]
    assert not kernel_cache.can_keep_kernels()


@pytest.mark.parametrize("folder", ["", "shared"])
def test_a_cache_that_cannot_be_written_is_still_read(run, tmp_path, monkeypatch, folder):
    monkeypatch.setattr(config, "CACHE_DIR", folder and str(tmp_path / folder))
    run()
    assert any((tmp_path / (folder or "__pycache__")).rglob("*.nbc"))
    refuse_writing(monkeypatch, errno.EROFS)
    assert run() == (11, False)


def test_a_watcher_hears_of_compiling_and_not_of_loading(run):
    heard = []
    with compiling.watching(heard.append):
        run("outer")
        run("outer")
    assert heard == ["cached_outer.outer", "cached_inner.inner", "cached_outer.outer", None]


def test_a_change_in_another_file_is_noticed(run):
    assert [run(step=1), run(step=2)] == [(11, True), (12, True)]
    assert [run("outer"), run("outer"), run("outer", factor=3)] == [
        (20, True),
        (20, False),
        (30, True),
    ]
