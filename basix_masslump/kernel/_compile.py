"""Compilation of a kernel, and the cache of compiled kernels."""

import atexit
import functools
import hashlib
import logging
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

SOURCES = Path(__file__).parent / "c"

# Under these flags the compiler removes the test for a field that is not finite, or links code that
# makes the whole process flush subnormal numbers to zero once the library is loaded.
_FAST_MATH = re.compile(
    r"-Ofast|-mdaz-ftz|-ffp-model=(fast|aggressive)|-fno-honor-(nans|infinities)"
    r"|--?f?(fast-math|finite-math-only|unsafe-math-optimizations|associative-math)"
)
_FAST_MATH_MACRO = re.compile(r"#define __(FAST_MATH|FINITE_MATH_ONLY|ASSOCIATIVE_MATH)__ 1")

_log = logging.getLogger("basix_masslump")


def compiler_command() -> list[str]:
    """Return the compiler with its flags. `CC` and `MASSLUMP_CFLAGS` override the defaults."""
    named = shlex.split(os.environ.get("CC", ""))
    candidates = [named] if named else [["cc"], ["gcc"], ["clang"]]
    compiler = next((words for words in candidates if shutil.which(words[0])), None)
    if compiler is None:
        raise RuntimeError(
            f"The fast kernel needs a C compiler, and {candidates[0][0]!r} was not found. Install "
            "GCC or Clang (Debian, Ubuntu: apt install build-essential), or name one in CC."
        )
    native = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"
    flags = shlex.split(os.environ.get("MASSLUMP_CFLAGS", native))
    return _without_fast_math((*compiler, "-std=gnu11", "-O3", "-ffp-contract=fast", *flags))[:]


@functools.cache
def _without_fast_math(command: tuple[str, ...]) -> list[str]:
    if dropped := [word for word in command if _FAST_MATH.fullmatch(word)]:
        _log.warning(
            "The kernel is compiled without %s, which would hide a run that blows up or change "
            "the arithmetic of the whole process. Remove that from CC and MASSLUMP_CFLAGS.",
            shlex.join(dropped),
        )
    return [word for word in command if word not in dropped]


def build(header: str, extension: str = "") -> Path:
    """Return the shared library for a generated header, compiling it unless it is in the cache.

    An `extension` is a folder of `c/` with its own `kernel.c`, which is compiled in place of the
    plain one, and its own `api.h`, which adds to the plain one.

    The library appears by an atomic rename, so a killed or concurrent compile does no harm and
    no lock is needed.
    """
    command = compiler_command()
    sources = [
        path.read_text()
        for path in sorted({*SOURCES.glob("*.[ch]"), *(SOURCES / extension).glob("*.[ch]")})
    ]
    key = "\0".join([header, *sources, *command, _target(tuple(command))])
    folder = _cache_folder()
    name = f"kernel-{hashlib.sha256(key.encode()).hexdigest()[:32]}"
    # The name ends in a checksum of the content: loading a damaged library would crash Python.
    for library in folder.glob(f"{name}-*.so"):
        if library.stem == f"{name}-{_checksum(library)}":
            return library
    _log.info("Compiling a kernel into %s", folder)
    with tempfile.TemporaryDirectory(dir=folder, prefix="compiling-") as scratch:
        output = Path(scratch, "kernel.so")
        Path(scratch, "tables.h").write_text(header)
        source = str(SOURCES / extension / "kernel.c")
        _run([*command, "-shared", "-fPIC", "-I", scratch, source, "-o", str(output)])
        return output.replace(folder / f"{name}-{_checksum(output)}.so")


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:8]


@functools.cache
def _target(command: tuple[str, ...]) -> str:
    """Return the predefined macros: the compiler's version and what "native" means on this CPU."""
    macros = _run([*command, "-dM", "-E", "-x", "c", os.devnull])
    if _FAST_MATH_MACRO.search(macros):
        raise RuntimeError(
            "The compiler uses fast math, which would hide a run that blows up. Add -fno-fast-math "
            f"to MASSLUMP_CFLAGS, or name another compiler in CC.\n$ {shlex.join(command)}"
        )
    return "\n".join(sorted(macros.splitlines()))


def _run(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        raise RuntimeError(
            f"Could not compile the fast kernel; check CC and MASSLUMP_CFLAGS.\n"
            f"$ {shlex.join(command)}\n{done.stderr[-2000:]}"
        )
    return done.stdout


def _cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("MASSLUMP_CACHE_DIR") or Path(base, "basix-masslump")).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return _stand_in_for(folder)
    return folder


@functools.cache
def _stand_in_for(folder: Path) -> Path:
    _log.warning(
        "Cannot write to %s, so kernels are compiled anew in every run. "
        "Set MASSLUMP_CACHE_DIR to a writable folder.",
        folder,
    )
    temporary = tempfile.mkdtemp(prefix="basix-masslump-")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return Path(temporary)
