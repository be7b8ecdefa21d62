"""A cache of compiled forms and expressions that has no lock for a dead process to leave behind.

FFCx claims a form by creating its C file, and everyone else waits for the claim to be honoured. A
killed compile thus stops every later run, and a slow one stops its neighbours. Here each process
compiles in a folder of its own, and publishes the finished library in the cache.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from ffcx.codegeneration import jit

from cdmsgfem.runtime.publishing import SCRATCH_PREFIX, publish, scratch_in

# Apart from FFCx's own entries, which other programs may be writing in place.
FOLDER = "cdmsgfem"

_ffcx_lookup = jit.get_cached_module


def install() -> None:
    """Put this cache under all of DOLFINx's compiles, the user's too: FFCx has no hook for it."""
    jit.get_cached_module = _lookup
    jit.compile_forms = _in_private(jit.compile_forms)
    jit.compile_expressions = _in_private(jit.compile_expressions)


def _in_private(compile_objects: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(compile_objects)
    def compile_and_publish(*arguments: Any, **options: Any) -> Any:
        if options.get("cache_dir") is None:
            return compile_objects(*arguments, **options)
        cache = Path(options["cache_dir"]).absolute() / FOLDER
        with scratch_in(cache) as scratch:  # FFCx creates it on a miss
            objects, module, code = compile_objects(*arguments, **options | {"cache_dir": scratch})
            if scratch.exists():
                publish(scratch / f"{module.__name__}.c", cache)
                publish(Path(module.__file__), cache)
            return objects, module, code

    return compile_and_publish


def _lookup(module_name: str, object_names: list[str], cache_dir: Any, timeout: int) -> Any:
    """The objects and the module of a finished compile, or ``None, None`` to have it compiled."""
    if not Path(cache_dir).name.startswith(SCRATCH_PREFIX):
        return _ffcx_lookup(module_name, object_names, cache_dir, timeout)
    cache = Path(cache_dir).parent
    library = cache / f"{module_name}{EXTENSION_SUFFIXES[0]}"
    if library.exists():
        try:
            return _load(library, module_name, object_names)
        except ImportError:  # damaged: make room for a new one
            library.unlink(missing_ok=True)
    if (cache.parent / f"{module_name}.c.cached").exists():  # FFCx finished it for another program
        with suppress(ImportError):
            return _load(cache.parent / library.name, module_name, object_names)
    return None, None


def _load(library: Path, module_name: str, object_names: list[str]) -> tuple[list[Any], Any]:
    spec = spec_from_file_location(module_name, library)
    assert spec is not None and spec.loader is not None
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return [getattr(module.lib, name) for name in object_names], module
