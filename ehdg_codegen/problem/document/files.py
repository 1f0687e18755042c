"""Problem files: the user's, and those bundled with the package."""

import os
import tomllib
from pathlib import Path
from typing import Any

from ...errors import InputError, suggestion
from ...inputs.limits import MAX_PROBLEM_BYTES
from ...inputs.text import read_text

BUNDLED = Path(__file__).parents[2] / "examples"


def bundled_problems() -> dict[str, Path]:
    """Return the bundled problems' files, by name."""
    return {path.stem: path for path in sorted(BUNDLED.glob("*.toml"))}


def find_problem(name: str | os.PathLike[str]) -> Path:
    """Return the path of the file of that name, or else of the bundled problem."""
    path, bundled = Path(name), bundled_problems()
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    if str(name) not in bundled:
        hint = suggestion(str(name), [*bundled, *(file.name for file in Path().glob("*.toml"))])
        raise InputError(f"'{name}' is neither a file nor a bundled problem. {hint}")
    return bundled[str(name)]


def read_tables(path: Path) -> dict[str, Any]:
    """Return the tables of a TOML file."""
    text = read_text(path, MAX_PROBLEM_BYTES)
    try:
        return tomllib.loads(text.replace("\u00a0", " "))  # pasted text brings spaces that TOML does not know
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}.{_hint(text, str(error))}") from None


def _hint(text: str, message: str) -> str:
    if set("“”‘’") & set(text):
        return ' Write plain quotes, ", not curly ones.'
    if "\\" in text and ("escape" in message.lower() or "hex" in message.lower()):
        return " Write paths with /, not with \\."
    if "Invalid value" in message or "Expected newline" in message:
        return ' Put a formula in quotes, as in source = "2*x", and write decimals as 0.5.'
    return ""
