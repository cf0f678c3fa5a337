"""Compiling forms into a cache that any number of runs can share, with no lock.

FFCx takes a source file without its `.cached` mark for another process at work, and waits; a killed run
leaves just that. So each form is compiled in a private folder, which gets its public name when it is whole.
"""

import hashlib
import os
import shutil
import sys
import sysconfig
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import basix
import dolfinx
import ffcx

from bsfem import signals
from bsfem.errors import InputError, Interrupted
from bsfem.files import PARTIAL, cache_folder
from bsfem.parallel import Comm, on_root, shared_by_all

ABANDONED = 86_400  # seconds after which a private folder can only be that of a killed run


def compiled(form: Any, comm: Comm) -> Any:
    """Compile a UFL form, or take it from the cache. Collective."""
    public, folder = on_root(comm, lambda: _folders(form))
    options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O3", "-g0"], "timeout": 120}
    try:
        # Ctrl-C reaches the whole process group. The compiler must finish, for the run to stop in good order.
        with signals.held_back(signals.STOPPING):
            result = dolfinx.fem.form(form, jit_options=options)
    except MemoryError:
        raise
    except Exception as error:
        if not shared_by_all(comm):
            raise
        if any(comm.allgather(signals.stop_requested())):  # A script round the compiler can unblock them.
            raise Interrupted("stopped by a signal while a form was being compiled.") from None
        raise InputError(
            f"the form compiler failed: {str(error)[:300]}. "
            "It needs a C compiler and Python's headers; `bsfem doctor` checks them."
        ) from None
    if folder != public:
        comm.Barrier()
        with suppress(OSError):  # Another run, or another rank, was first.
            folder.rename(public)
        shutil.rmtree(folder, ignore_errors=True)
    return result


def _folders(form: Any) -> tuple[Path, Path]:
    """Where the compiled form belongs, and where to look for it or make it."""
    toolchain = sys.version, sysconfig.get_config_vars("CFLAGS", "SOABI"), basix.__version__, ffcx.__version__
    key = hashlib.sha256(repr((form.signature(), toolchain)).encode()).hexdigest()[:24]
    public = cache_folder("forms") / key
    if any(public.glob("*.cached")) and all(c.with_suffix(".c.cached").exists() for c in public.glob("*.c")):
        return public, public
    for leftover in public.parent.glob(f"*{PARTIAL}"):
        with suppress(OSError):
            if time.time() - leftover.stat().st_mtime > ABANDONED:
                shutil.rmtree(leftover)
    return public, public.with_name(f"{key}.{os.urandom(6).hex()}{PARTIAL}")
