"""The text that NVRTC compiles."""

import re
from functools import cache
from pathlib import Path

OPTIONS = ("-std=c++17",)

_PACKAGE = Path(__file__).resolve().parents[2]
# Installed, the kernels are inside the package; in a checkout they are beside it.
_ROOT = _PACKAGE if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent
DEVICE_FOLDER = _ROOT / "kernels" / "device"
_INCLUDE = re.compile(r'^#include "(.+)".*$', re.MULTILINE)


@cache
def source_text(name: str) -> str:
    """A file of kernels/device with its headers written in, since CuPy's cache ignores headers."""
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda match: expand((path.parent / match[1]).resolve()), text)

    return expand(DEVICE_FOLDER / name)
