"""How the kernels are compiled and cached."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import singledispatch
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from filelock import BaseFileLock, FileLock
from llvmlite import binding
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.compiler import Compiler
from numba.extending import overload, register_jitable

from ensemble import physics

# No kernel allocates, so reference counting is off. Only fused multiply-adds are allowed of fast math.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
LONGEST_WAIT = 120  # seconds, for another process that compiles
_unsaid: list[str] = []  # what to print before the next compilation
_OTHER_PROCESSOR = "NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"


class _ForgivingCache(FunctionCache):
    """With this cache, one process compiles for all that share it.

    A full quota or a damaged file costs only a compilation.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._lock_path = Path(self.cache_path, f"{function.__name__}.lock")
        self._locks: dict[int, BaseFileLock] = {}

    @property
    def _turn(self) -> BaseFileLock:
        """Return this process's lock. One that was made before a fork raises in the child."""
        if os.getpid() not in self._locks:
            self._locks[os.getpid()] = FileLock(self._lock_path, thread_local=False)
        return self._locks[os.getpid()]

    def load_overload(self, *arguments: Any) -> Any:
        if (found := self._load(*arguments)) is not None:
            return found
        with suppress(OSError):
            self._turn.acquire(timeout=LONGEST_WAIT)
        if (found := self._load(*arguments)) is not None:
            self._turn.release()
        else:
            while _unsaid:
                print(_unsaid.pop(), file=sys.stderr, flush=True)
        return found

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)
        self._turn.release(force=True)

    def _load(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            with suppress(OSError):
                self.flush()  # Numba reads the index before it saves, so a damaged one would stay for good
            return None


class _InlinedLibrary(JITCodeLibrary):
    """This holds a kernel as it was written, and leaves optimising and machine code to its entry point.

    Numba would do both for each kernel, and again for each that calls it. That is half of the wait.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration and function.linkage != binding.Linkage.internal:
                    function.linkage = linkage


class _KernelCompiler(Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _InlinedLibrary(self.state.targetctx.codegen(), "kernel")
        return super().define_pipelines()


_KERNEL_OPTIONS: Any = _OPTIONS | {"forceinline": True, "pipeline_class": _KernelCompiler}


def announce_compiling() -> None:
    """Have this process and its forks say why a first run is slow to start."""
    _unsaid[:] = ["compiling the stepper for this machine; later runs reuse it"]


def kernel(function: Callable[..., Any]) -> Any:
    """Make a function callable from compiled code.

    It is always inlined. A call could bind to another copy in the process that compiled it than in one that
    loads the cache, and the two may fuse different multiply-adds, which changes the last bits.
    """
    return register_jitable(**_KERNEL_OPTIONS)(function)


def kernel_by_class(default: Callable[..., Any]) -> Any:
    """Make a kernel like `singledispatch`, for named tuples. Only the version in use is compiled."""
    versions = singledispatch(default)

    @overload(versions, jit_options=_KERNEL_OPTIONS, strict=False)
    def choose(*kinds: Any) -> Any:
        return versions.dispatch(getattr(kinds[0], "instance_class", object))

    return versions


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: without the GIL, and cached wherever a cache can be written.

    Numba notices edits to the function's own file only, and machines of different kinds that share a home
    folder race for its file names. So the name carries a digest of all the sources and of the processor.
    """
    folders = Path(__file__).parents[1], Path(physics.__file__).parent
    sources = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    machine = binding.get_host_cpu_name(), get_host_cpu_features(), *map(os.getenv, _OTHER_PROCESSOR)
    digest = sha256(b"".join(path.read_bytes() for path in sources) + repr(machine).encode())
    function.__qualname__ += "_" + digest.hexdigest()[:12]
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no writable folder: each process compiles for itself
        compiled._cache = _ForgivingCache(function)
    return compiled
