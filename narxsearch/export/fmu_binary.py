"""Compiling an FMU's source for this system."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path, PureWindowsPath

_SUFFIXES = {"linux": ".so", "darwin": ".dylib", "win32": ".dll"}
_COMPILERS = ("cc", "gcc", "clang", "cl")


def build_binary(source: str, name: str) -> dict[str, bytes]:
    """The shared library, by its place in the FMU. If none can be built, a warning says why."""
    named = [
        word.strip('"') for word in shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    ]
    compiler = named or [found for c in _COMPILERS if (found := shutil.which(c))][:1]
    if not compiler or sys.platform not in _SUFFIXES:
        warnings.warn(
            "No C compiler was found, so the FMU holds only its source. Install one and "
            "export again, or let the importing tool build it.",
            stacklevel=4,
        )
        return {}
    suffix = _SUFFIXES[sys.platform]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.c").write_text(source, encoding="ascii")
        command = [*compiler, *_options(compiler[0], f"model{suffix}")]
        try:
            subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
            binary = Path(folder, f"model{suffix}").read_bytes()
        except (OSError, subprocess.CalledProcessError) as error:
            cause = (getattr(error, "stderr", "") or str(error)).strip()[-300:]
            warnings.warn(
                f"{compiler[0]} failed, so the FMU holds only its source: {cause}", stacklevel=4
            )
            return {}
    return {f"binaries/{_platform(binary)}/{name}{suffix}": binary}


def _options(compiler: str, library: str) -> list[str]:
    """Returns the compiler's options. Windows may lack the C runtime, so it is linked in."""
    if PureWindowsPath(compiler).stem.lower() in ("cl", "clang-cl"):
        return ["/nologo", "/O2", "/LD", "/MT", "/DWITHOUT_FMI_HEADERS", "model.c", f"/Fe{library}"]
    options = ["-std=c99", "-O2", "-shared", "-DWITHOUT_FMI_HEADERS", "model.c", "-o", library]
    return options + (["-static"] if sys.platform == "win32" else ["-fPIC", "-lm"])


def _platform(binary: bytes) -> str:
    """Returns FMI's folder for a binary. The compiler's word size need not be Python's."""
    if binary.startswith(b"MZ"):
        magic = int.from_bytes(binary[0x3C:0x40], "little") + 24
        return "win64" if binary[magic : magic + 2] == b"\x0b\x02" else "win32"
    if binary.startswith(b"\x7fELF"):
        return "linux64" if binary[4] == 2 else "linux32"
    return "darwin64"
