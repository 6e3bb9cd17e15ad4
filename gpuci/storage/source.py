"""Users' files as bytes or as clean text, whatever their compression, encoding and line ends."""

import codecs
import importlib
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import BinaryIO

from ..errors import InputError, Message, TooLargeError
from ..runtime import format_bytes, require_memory

FilePath = str | os.PathLike[str]

CHUNK_BYTES = 1 << 20
MAX_LINE_BYTES = 1 << 20
MAX_PIPE_BYTES = 1 << 30
# Numbers in text shrink 3 to 50 times; only endless repetition passes this.
MAX_EXPANSION = 500
EXPANSION_GRACE_BYTES = 16 << 20

# A spreadsheet's #N/A stands where a value was lost, and must not pass for a comment.
COMMENT = re.compile(r"(?:!|#(?!N/A|VALUE!|REF!|DIV/0!|NUM!|NAME\?|NULL!)).*|^```.*", re.I | re.M)

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_WIDE_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\u2009": " ", "−": "-"}


def as_path(path: FilePath) -> str:
    try:
        name = os.fsdecode(path)
    except TypeError:
        raise InputError(f"path must be a file name, not {type(path).__name__}") from None
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not a file name")
    return os.path.expanduser(name)


def quoted(text: str | bytes) -> str:
    """A short, printable excerpt for a message."""
    text = " ".join((text.decode(errors="replace") if isinstance(text, bytes) else text).split())
    return repr(text if len(text) <= 70 else text[:67] + "...")


@contextmanager
def opened(path: FilePath) -> Iterator["Source"]:
    """The file; every InputError of the block gains its name."""
    name = as_path(path)
    try:
        with open(name, "rb") as stream:
            yield Source(stream if stream.seekable() else _drained(stream))
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None
    except InputError as error:
        raise type(error)(Message("{}: {}", name, error)) from None


def _drained(pipe: BinaryIO) -> BinaryIO:
    copy = io.BytesIO()
    while block := pipe.read(16 * CHUNK_BYTES):
        if copy.tell() + len(block) > MAX_PIPE_BYTES:
            raise TooLargeError(
                f"the input passes the limit of {format_bytes(MAX_PIPE_BYTES)} for a pipe; "
                "save it as a file"
            )
        require_memory(copy.tell(), "input from a pipe", "save it as a file")
        copy.write(block)
    return copy


class Source:
    """A seekable file that can be read from its start any number of times."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        self.size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        self.magic = stream.read(8)

    def blocks(self) -> Iterator[bytes]:
        """The content, decompressed."""
        self.stream.seek(0)
        for magic, module in _COMPRESSIONS.items():
            if self.magic.startswith(magic):
                return self._decompressed(module)
        return iter(lambda: self.stream.read(CHUNK_BYTES), b"")

    def text(self) -> Iterator[bytes]:
        """UTF-8 in pieces of whole lines, each of which ends with a line feed."""
        rest = b""
        for block in as_utf8(self.blocks()):
            block = rest + block
            # A carriage return at the very end may be half of a pair.
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            rest = block[end:]
            if len(rest) > MAX_LINE_BYTES:
                raise TooLargeError(
                    f"a line passes the limit of {format_bytes(MAX_LINE_BYTES)}; "
                    "check that this is the right file"
                )
            if end:
                yield cleaned(block[:end])
        if rest := rest.rstrip(b"\x1a"):
            yield cleaned(rest + b"\n")

    def _decompressed(self, module_name: str) -> Iterator[bytes]:
        try:
            module = importlib.import_module(module_name)
        except ImportError:
            raise InputError(f"this Python lacks {module_name}; decompress the file") from None
        damage = (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError))
        total = 0
        try:
            with module.open(self.stream) as stream:
                while block := stream.read(CHUNK_BYTES):
                    total += len(block)
                    check_expansion(total, self.stream.tell())
                    yield block
        except damage as error:
            raise InputError(
                f"the compressed data is damaged or cut short ({error}); copy the file again"
            ) from None


def check_expansion(expanded: int, compressed: int) -> None:
    if expanded > max(EXPANSION_GRACE_BYTES, MAX_EXPANSION * compressed):
        raise TooLargeError(
            f"the compressed data expands past the limit of {MAX_EXPANSION} times its size; "
            "if the file is sound, store it without compression"
        )


def as_utf8(blocks: Iterator[bytes]) -> Iterator[bytes]:
    first = next(blocks, b"")
    encoding = next((name for bom, name in _WIDE_ENCODINGS.items() if first.startswith(bom)), None)
    if encoding is None and len(first) >= 8:
        for name, letters, zeros in (("utf-16-le", 0, 1), ("utf-16-be", 1, 0)):
            if all(first[letters:8:2]) and not any(first[zeros:8:2]):
                encoding = name
    if encoding is None:
        return chain([first], blocks)
    return (
        text.encode() for text in codecs.iterdecode(chain([first], blocks), encoding, "replace")
    )


def cleaned(text: bytes) -> bytes:
    """With line feeds as line ends, and ASCII for the characters that only look like it."""
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not text.isascii():
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike.encode(), plain.encode())
    return text
