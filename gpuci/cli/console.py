"""What the command gives back: its exit status, and text on streams that may be closed or full."""

import codecs
import io
import json
import math
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

import numpy as np

from ..errors import Argument, InputError, Remedy, spelled

# Exit statuses. FAILED means a fault of gpuci's own, or a failed self-test.
SUCCESS, FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 1, 2, 3, 130
_SPELLINGS = {"×": "x", "−": "-", "–": "-", "⟨": "<", "⟩": ">", "²": "^2", "≥": ">=", "≤": "<="}

# The library's arguments whose flags have another name, and its remedies in the command's terms.
_FLAGS = {
    "nroots": "roots",
    "max_determinants": "max-dets",
    "format": "dets-format",
    "beta": "beta-dets",
}
_REMEDIES = {
    Remedy.CONTINUE_SOLVE: "save with -o and continue with --guess",
    Remedy.CONTINUE_SELECTION: "save with -o and continue with --dets",
    Remedy.MORE_STAGES: "give higher thresholds in --epsilon, or raise --max-dets",
    Remedy.READ_LIST: "use a result that was saved with -o",
    Remedy.ELECTRONS: "--nelec A,B",
    Remedy.SPINOR_ELECTRONS: "--nelec N,0",
    Remedy.SPIN_COMPLETE: "--spin-complete",
    Remedy.SMALLER_MATRIX: "use --triangle, --threshold or solve",
}

_passing_width = 0  # Of the text that `show_passing` has left on the terminal's last line.


@contextmanager
def prepared() -> Iterator[None]:
    """Spell out symbols that the streams cannot encode, and show each warning as one line."""
    codecs.register_error("gpuci", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="gpuci")
    shown = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            tell(f"warning: {in_options(message)}")

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        yield


def show(text: str) -> None:
    """Write to stdout. A reader that has gone, such as `head`, is no error."""
    show_passing("")
    try:
        _write(sys.stdout, text + "\n")
    except BrokenPipeError:
        pass
    except OSError as error:
        raise InputError(f"cannot write to standard output: {error.strerror or error}") from None


def show_json(report: dict[str, Any]) -> None:
    show(json.dumps(_plain(report), allow_nan=False))


def tell(message: str) -> None:
    """Write one line to stderr, if that is possible."""
    show_passing("")
    with suppress(OSError):
        _write(sys.stderr, f"gpuci: {' '.join(message.splitlines())}\n")


def tell_notes(notes: Iterable[str]) -> None:
    for note in notes:
        tell(f"note: {in_options(note)}")


def in_options(message: str | BaseException) -> str:
    """A message of the library, with the command's flags in place of its arguments."""
    return spelled(message, as_option)


def show_passing(text: str) -> None:
    """Write a line on the terminal that the next output replaces."""
    global _passing_width
    if text or _passing_width:
        with suppress(OSError):
            # A line that wrapped could not be erased.
            text = text[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1]
        width, _passing_width = _passing_width, len(text)
        with suppress(OSError):
            _write(sys.stderr, f"\r{text:{width}}" + ("" if text else "\r"))


def table(rows: Sequence[Sequence[str]], alignments: str) -> str:
    """Columns padded to one width; `alignments` has a < or > for each."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "  ".join(f"{{:{a}{width}}}" for a, width in zip(alignments, widths, strict=True))
    return "\n".join(layout.format(*row).rstrip() for row in rows)


def as_option(part: Argument | Remedy) -> str:
    if isinstance(part, Remedy):
        return _REMEDIES[part]
    flag, value = _FLAGS.get(part.name, part.name.replace("_", "-")), part.value
    if value is None or isinstance(value, bool):
        return f"--no-{flag}" if value is False else f"--{flag}"
    shown = ",".join(map(str, value)) if isinstance(value, tuple) else format(value, part.spec)
    return f"--{flag} {shown}"


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        # Python would try the buffered text again at exit, and print that failure.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    symbol = error.object[error.start]
    name = unicodedata.name(symbol, "").split()
    if name[:1] == ["GREEK"]:
        text = name[-1].capitalize() if symbol.isupper() else name[-1].lower()
    else:
        text = _SPELLINGS.get(symbol) or ascii(symbol)[1:-1]
    return text, error.start + 1


def _plain(value: Any) -> Any:
    """`value` in JSON's types: null for NaN and infinity, [real, imaginary] for complex."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
