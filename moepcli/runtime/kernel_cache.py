"""Compiled kernels on disk, in numba's own files. No state of those files can fail a run.

Beside what numba's `cache=True` does, this cache

- checks each entry against a digest, so a damaged one costs a compilation and not a crash;
- reads folders that it may not write, so that one user can compile for all;
- notices a change to a constant or a kernel that is used from another file;
- loads machine code without loading the compiler, which takes longer than a small job.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core import caching, config, serialize
from numba.core.compiler import CompileResult
from numba.core.environment import Environment
from numba.core.runtime import rtsys

from moepcli.runtime import compiling

_DIGEST_BYTES = hashlib.sha256().digest_size


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """What a numba dispatcher asks for a signature before it compiles, and tells afterwards."""

    def __init__(self, function: Callable[..., Any], settings: str) -> None:
        self._function, self._settings = function, settings

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None if no folder has a sound and current one."""
        key = self._key(signature, context.codegen())
        for folder in _folders(self._file):
            with suppress(Exception):  # damaged pickles raise nearly anything
                entry = self._index(folder).load(key)
                if entry and entry[:_DIGEST_BYTES] == self._digest(key, entry[_DIGEST_BYTES:]):
                    return _rebuild(entry[_DIGEST_BYTES:], context)
        compiling.begin(f"{Path(self._file).stem}.{self._function.__name__.strip('_')}")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep the kernel in the first folder that takes it."""
        compiling.end()
        if compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        key, code = self._key(signature, compiled.codegen), _serialise(compiled)
        for folder in _folders(self._file):
            with suppress(OSError):
                Path(folder).mkdir(parents=True, exist_ok=True)
                _save(self._index(folder), key, self._digest(key, code) + code)
                return

    @property
    def _file(self) -> str:
        return self._function.__code__.co_filename

    @cached_property
    def _ingredients(self) -> str:
        parts = [self._settings, str(config.BOUNDSCHECK), *_describe(self._function, set())]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def _key(self, signature: Any, codegen: Any) -> str:
        types = [(str(kind), getattr(kind, "fields", None)) for kind in signature]
        return repr((types, codegen.magic_tuple(), self._ingredients))

    def _digest(self, key: str, code: bytes) -> bytes:
        """Covers the key too: two processes that save at once may take the same file name."""
        return hashlib.sha256(key.encode() + code).digest()

    def _index(self, folder: str) -> Any:
        name = self._function.__qualname__.replace("<locals>.", "").strip("<>")
        base = f"{Path(self._file).stem}.{name}.{sys.implementation.cache_tag}"
        return caching.IndexDataCacheFile(folder, base, _file_digest(self._file))


def can_keep_kernels() -> bool:
    """Whether some folder takes compiled code, so that a later run need not compile."""
    return any(_is_writable(locator) for locator in _locators(__file__))


def _serialise(compiled: Any) -> bytes:
    """Unpickling an environment imports its module, which for numba's helpers is the compiler.

    Machine code reads only an environment's constants, so all are given the kernel's own module.
    """
    *state, environments = compiled._reduce()
    moved = [Environment(compiled.environment.globals) for _ in environments]
    for new, old in zip(moved, environments, strict=True):
        new.consts[:], new.env_name = old.consts, old.env_name
    code: bytes = serialize.dumps((*state, tuple(moved)))
    return code


def _rebuild(code: bytes, context: Any) -> Any:
    """Machine code needs numba's runtime, and of its compiler only the seed of string hashes."""
    rtsys.initialize(context)
    if b"_numba_hashsecret" in code:
        context.refresh()
    return CompileResult._rebuild(context, *pickle.loads(code))


def _save(index: Any, key: str, entry: bytes) -> None:
    try:
        index.save(key, entry)
    except Exception:  # a damaged index is begun again
        index.flush()
        index.save(key, entry)


def _locators(file: str) -> list[Any]:
    """numba's three places: NUMBA_CACHE_DIR, beside the source, and the user's cache."""
    kinds = caching.CompileResultCacheImpl._locator_classes[0 if config.CACHE_DIR else 1 : 3]
    return [kind(_locators, file) for kind in kinds]


@cache
def _folders(file: str) -> list[str]:
    """Where the kernels of a file are kept. A NUMBA_CACHE_DIR that can be written is used alone."""
    locators = _locators(file)
    if config.CACHE_DIR and _is_writable(locators[0]):
        del locators[1:]
    return [locator.get_cache_path() for locator in locators]


def _is_writable(locator: Any) -> bool:
    try:
        locator.ensure_cache_path()
    except OSError:
        return False
    return True


@cache
def _file_digest(file: str) -> str:
    try:
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    except OSError:
        return ""


def _describe(value: object, seen: set[int]) -> Iterator[str]:
    """All that numba freezes into machine code when a kernel names `value`."""
    value = getattr(value, "py_func", None) or getattr(value, "_defn", value)  # kernel, intrinsic
    if isinstance(value, FunctionType):
        if id(value) not in seen:
            seen.add(id(value))
            yield from _describe_function(value, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, tuple):
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, int | float | complex | str | np.generic | np.dtype | type):
        yield repr(value)


def _describe_function(function: FunctionType, seen: set[int]) -> Iterator[str]:
    code = function.__code__
    yield f"{_file_digest(code.co_filename)}{code.co_code.hex()}"
    names = sorted(set(_names(code)))
    used = [function.__globals__.get(name) for name in names]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    package = function.__module__.partition(".")[0]
    for module in [value for value in used if isinstance(value, ModuleType)]:
        if module.__name__.partition(".")[0] == package:
            used += [vars(module).get(name) for name in names]
    yield from _describe((*used, function.__defaults__), seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
