"""Finding the C compiler, asking it about this CPU, and running it."""

import os
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from ..errors import CompilerError, InputError

_FLAGS = ("-std=c11", "-O3", "-ffp-contract=fast", "-fno-math-errno", "-fPIC")
_NATIVE = (("-march=native", "-mprefer-vector-width=512"), ("-mcpu=native",), ("-march=native",), ())
_UNSAFE = {"-funsafe-math-optimizations", "-fassociative-math", "-fno-honor-nans"}  # clang sets no macro for these
_HOW_TO_GET_ONE = (
    "Install gcc or clang: `apt install gcc` on Debian and Ubuntu, `dnf install gcc` on Fedora, "
    "`xcode-select --install` on macOS, or `conda install c-compiler`. The variable CC picks the compiler."
)


@dataclass(frozen=True)
class Toolchain:
    """A compiler's command that builds shared libraries for this CPU."""

    command: tuple[str, ...]
    lanes: int
    macros: str  # what the compiler predefines, which tells its version and the CPU's features

    @property
    def version(self) -> str:
        """Return the compiler's name and version, for the record of a run."""
        found = re.search(r'__VERSION__ "(.*)"', self.macros)
        return f"{'' if '__clang__' in self.macros else 'gcc '}{found[1] if found else 'unknown'}"

    def less_optimising(self) -> "Toolchain":
        """Return the toolchain with -O2, for code whose build time counts for more than its last bit of speed."""
        return replace(self, command=tuple("-O2" if word == "-O3" else word for word in self.command))

    def storing_single(self) -> "Toolchain":
        """Return the toolchain for kernels that keep members' own operators in single precision."""
        return replace(self, command=(*self.command, "-DSINGLE"))

    def narrowed(self, lanes: int) -> "Toolchain":
        """Return the toolchain with at most so many lanes, unless the user has chosen the width."""
        if self.lanes <= lanes or os.environ.get("EHDG_LANES"):
            return self
        return replace(self, command=(*self.command[:-1], f"-DLANES={lanes}"), lanes=lanes)

    def build(self, source: Path, library: Path) -> None:
        """Compile one file."""
        done = _run([*self.command, "-shared", source.name, "-o", str(library), "-lm"], source.parent)
        if done.returncode:
            raise CompilerError(
                f"{self.command[0]} could not compile {source.name}:\n{done.stderr[-2000:].strip()}\n"
                "Check that the C library's headers are installed and that the disk is not full."
            )


def find_toolchain() -> Toolchain:
    """Return the compiler that CC names, or else the system's. EHDG_LANES overrides the CPU's vector width."""
    return _toolchain(os.environ.get("CC", ""), os.environ.get("EHDG_LANES", ""), os.environ.get("PATH", ""))


@cache
def _toolchain(chosen: str, lanes: str, search_path: str) -> Toolchain:
    if lanes not in ("", "2", "4", "8"):
        raise InputError(f"EHDG_LANES must be 2, 4 or 8, not {lanes!r}")
    try:
        words = shlex.split(chosen) or [next((name for name in ("cc", "gcc", "clang") if shutil.which(name)), "cc")]
    except ValueError as error:
        raise CompilerError(f"CC is not a command: {error}") from None
    program = shutil.which(words[0], path=search_path)
    if not program:
        raise CompilerError(f"the C compiler '{words[0]}' was not found. {_HOW_TO_GET_ONE}")
    targets_a_cpu = any(word.startswith(("-march=", "-mcpu=")) for word in words)
    for native in [()] if targets_a_cpu else _NATIVE:
        # Options from CC stand after ours, and so override them.
        launcher = [word for word in words[1:2] if not word.startswith("-")]
        command = (os.path.abspath(program), *launcher, *_FLAGS, *native, *words[1 + len(launcher) :])
        done = _run([*command, "-dM", "-E", "-x", "c", os.devnull])
        if done.returncode == 0 and "__GNUC__" in done.stdout:
            if re.search("__FAST_MATH__|__ASSOCIATIVE_MATH__|__FINITE_MATH_ONLY__ 1", done.stdout) or _UNSAFE & {
                *words
            }:
                raise CompilerError(
                    "CC asks for fast-math, under which exp and sin are wrong and a blow-up goes unnoticed. "
                    "Take -ffast-math, -Ofast and the like out of CC"
                )
            width = int(lanes or (8 if "__AVX512F__" in done.stdout else 4 if "__AVX__" in done.stdout else 2))
            return Toolchain((*command, f"-DLANES={width}"), width, "\n".join(sorted(done.stdout.splitlines())))
    raise CompilerError(f"'{words[0]}' does not work as a C compiler. {done.stderr[-500:].strip()} {_HOW_TO_GET_ONE}")


def _run(command: list[str], folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
    except OSError as error:
        raise CompilerError(f"cannot run the C compiler {command[0]}: {error.strerror}. {_HOW_TO_GET_ONE}") from None
