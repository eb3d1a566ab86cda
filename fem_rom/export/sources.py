"""The package's C, JavaScript and CSS files, joined into the single texts that an export holds."""

import re
from collections.abc import Mapping
from pathlib import Path

C_FOLDER = Path(__file__).with_name("c")

_INCLUDE = re.compile(r'^#include "([\w.]+)"\n', re.M)
_IMPORT = re.compile(r'^import \{[^}]*\} from "\./([\w.]+)";\n', re.M)


def c_source(name: str, replaced: Mapping[str, str] | None = None) -> str:
    """Return a C file with the package's headers in place of the lines that include them.

    `replaced` has other texts for some of those headers.
    """
    return _inlined(C_FOLDER / name, _INCLUDE, dict(replaced or {}))


def script(path: Path) -> str:
    """Return a JavaScript module with those that it imports, as one module. Their names must be distinct."""
    return re.sub(r"^export ", "", _inlined(path, _IMPORT, {}), flags=re.M)


def identifier(text: str) -> str:
    """Turn any text into a name that C and every file system accept."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[:60]
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def _inlined(path: Path, pattern: re.Pattern[str], texts: dict[str, str]) -> str:
    """Replace each reference to a file by its text the first time, and by nothing after that."""

    def text_of(match: re.Match[str]) -> str:
        name = match[1]
        text = texts[name] if name in texts else _inlined(path.with_name(name), pattern, texts)
        texts[name] = ""
        return text

    return pattern.sub(text_of, path.read_text(encoding="utf-8"))
