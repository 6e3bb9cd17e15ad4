"""Reads PTX text into functions, variables and statements."""

import math
import re
import struct
from dataclasses import dataclass

_IGNORED = re.compile(
    r"//[^\n]*|/\*.*?\*/|^\s*\.(?:loc|file|version|target|address_size)\s[^\n]*", re.M | re.S
)
_FUNCTION = re.compile(
    r"\.(entry|func)\s*(?:\(([^)]*)\))?\s*([\w$]+)\s*(?:\(([^)]*)\))?([^{;]*)([{;])"
)
_VARIABLE = re.compile(
    r"\.(global|const|shared|local|param)\s+(?:\.align\s+(\d+)\s+)?(?:\.v(\d)\s+)?\.([a-z]\d+)\s+"
    r"(?:\.ptr\s*(?:\.(?:global|const|shared|local)\s*)?(?:\.align\s+\d+\s+)?)?"
    r"([\w$%]+)\s*((?:\[\d*\])*)\s*(?:=\s*([^;]*))?"
)
_PREFIX = re.compile(r"\s*([{}]|([\w$]+)\s*:)")
_STATEMENT = re.compile(r"\s*(?:@(!?)([\w$%]+)\s+)?([^\s,({}]+)\s*(.*)", re.S)
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|\[[^\]]*\]|[^,\s]+")


@dataclass(frozen=True)
class Variable:
    """A declaration. A struct passed by value has type ``b8`` and its size in bytes."""

    name: str
    space: str
    type: str
    size: int
    align: int
    initializer: str | None = None


@dataclass(frozen=True)
class Function:
    name: str
    is_kernel: bool
    params: tuple[Variable, ...]
    results: tuple[Variable, ...]
    max_threads: int
    body: str


@dataclass(frozen=True)
class Statement:
    """An instruction or directive; a label has the opcode ``:`` and its name as operand."""

    opcode: str
    operands: list[str]
    text: str
    guard: str | None = None
    negated: bool = False


def variables(text):
    found = []
    for space, align, lanes, kind, name, shape, initializer in _VARIABLE.findall(text):
        element = int(kind[1:]) // 8 * int(lanes or 1)
        size = element * math.prod(int(n or 0) for n in re.findall(r"\[(\d*)\]", shape))
        found.append(Variable(name, space, kind, size, int(align or element), initializer or None))
    return tuple(found)


def _closing_brace(text, start):
    depth = 1
    for brace in re.compile("[{}]").finditer(text, start):
        depth += 1 if brace.group() == "{" else -1
        if depth == 0:
            return brace.start()
    raise ValueError("PTX has an unclosed brace")


def parse(text):
    """The functions that have a body and the module's variables, each by name."""
    text = _IGNORED.sub("", text)
    functions, outside, position = {}, [], 0
    while match := _FUNCTION.search(text, position):
        kind, results, name, params, directives, opening = match.groups("")
        outside.append(text[position : match.start()])
        position = match.end()
        if opening == "{":
            end = _closing_brace(text, position)
            bound = re.search(r"\.maxntid\s+([\d,\s]+)", directives)
            threads = math.prod(map(int, bound[1].split(","))) if bound else 1024
            functions[name] = Function(
                name,
                kind == "entry",
                variables(params),
                variables(results),
                threads,
                text[position:end],
            )
            position = end + 1
    outside.append(text[position:])
    return functions, {variable.name: variable for variable in variables(";".join(outside))}


def _declared_registers(declaration):
    for name, count in re.findall(r"(?<![.\w])([\w$%]+)(?:<(\d+)>)?", declaration):
        yield from [f"{name}{k}" for k in range(int(count))] if count else [name]


def statements(body):
    """Registers declared inside braces hide outer ones, so they are given names of their own."""
    scopes = [{}]
    for number, piece in enumerate(body.split(";")):
        while prefix := _PREFIX.match(piece):
            piece = piece[prefix.end() :]
            if prefix[1] == "{":
                scopes.append(dict(scopes[-1]))
            elif prefix[1] == "}":
                scopes.pop()
            else:
                yield Statement(":", [prefix[2]], "")
        if match := _STATEMENT.match(piece):
            negated, guard, opcode, rest = match.groups()
            names = scopes[-1]
            if opcode == ".reg" and len(scopes) > 1:
                names.update((name, f"{name}${number}") for name in _declared_registers(rest))
            elif names:
                rest = "".join(names.get(word, word) for word in re.split(r"([\w$%.]+)", rest))
            text = " ".join(piece.split())
            operands = _OPERAND.findall(rest)
            yield Statement(opcode, operands, text, names.get(guard, guard), bool(negated))


def elements(operand):
    """The parts of ``{a, b}`` or ``(a, b)``; any other operand alone."""
    return operand.strip("{}()").replace(",", " ").split()


def literal(text):
    """The bits of a constant, or None for a name."""
    if not (text[0].isdigit() or text[0] == "-"):
        return None
    if text[:2].lower() in ("0f", "0d"):
        return int(text[2:], 16)
    if "." in text:
        return struct.unpack("<Q", struct.pack("<d", float(text)))[0]
    return int(text.rstrip("U"), 0) % 2**64
