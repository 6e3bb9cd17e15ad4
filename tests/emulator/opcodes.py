"""What each PTX opcode becomes in the interpreter. ``out`` is the Lowering that collects it."""

import re

from . import ptx
from .flow import Kind

SHARED_BASE, LOCAL_BASE, PARAM_BASE = 1 << 60, 2 << 60, 3 << 60
_SHARED_SPACE, _FLOATING = 1, 2
_TYPE = re.compile(r"[bsuf]\d+|pred|bf16|b?f16x2")
_DIRECTED = ("rz", "rm", "rp")
_TYPELESS = ("add", "sub", "neg", "and", "or", "xor", "not", "shl", "bfi")
_SWAPPED = {"gt": "lt", "ge": "le", "hi": "lt", "hs": "le"}
_UNORDERED = {"equ": "ne", "neu": "eq", "ltu": "ge", "leu": "gt", "gtu": "le", "geu": "lt"}
_TRANSLATORS = {}


class UnsupportedError(Exception):
    """An instruction that the interpreter lacks."""


def translate(out, name, modifiers, operands):
    types = [re.sub(r"^b(?=\d)", "u", word) for word in modifiers if _TYPE.fullmatch(word)]
    _TRANSLATORS.get(name, _arithmetic)(out, name, modifiers, types, operands)


def _translates(*names):
    def register(function):
        _TRANSLATORS.update(dict.fromkeys(names, function))
        return function

    return register


def _rounding(modifiers):
    for mode, direction in enumerate(_DIRECTED):
        if direction in modifiers:
            return {"kind": Kind.ROUNDED, "mode": mode}
    return {}


def _destinations(out, operand):
    """Both halves of ``d|p``; the second is discarded where it is not named."""
    first, _, second = operand.partition("|")
    return out.operand(first), out.operand(second or "_")


def _arithmetic(out, name, modifiers, types, operands):
    if not types or any(operand[0] in "[{" for operand in operands):
        raise UnsupportedError(name)
    kind, registers = types[-1], [out.operand(operand) for operand in operands]
    if name in ("selp", "mov"):
        out.emit(name, *registers)
    elif kind[0] == "f":
        name = {"mad": "fma", "testp": modifiers[0]}.get(name, name)
        out.emit(f"{name}.{kind}", *registers, **_rounding(modifiers))
        if "sat" in modifiers:
            out.emit(f"sat.{kind}", registers[0], registers[0])
    elif "sat" in modifiers or (name == "prmt" and len(modifiers) > 1):
        raise UnsupportedError(f"this form of {name}")
    elif "cc" in modifiers or name in ("addc", "subc", "madc"):
        _with_carry(out, name, modifiers, kind, registers)
    elif name in ("mul", "mad", "mul24", "mad24"):  # a product's absent addend is zero
        product = f"{name.replace('mad', 'mul')}.{modifiers[0]}"
        out.emit(product if product == "mul.lo" else f"{product}.{kind}", *registers)
    elif name == "shf":
        out.emit(f"shf.{modifiers[0]}.{modifiers[1]}", *registers)
    elif name == "bfind":
        out.emit(f"bfind.{kind}", *registers, out.constant("shiftamt" in modifiers))
    else:
        out.emit(name if name in _TYPELESS else f"{name}.{kind}", *registers)


def _with_carry(out, name, modifiers, kind, registers):
    result, *terms = registers
    if name.startswith("mad"):
        out.emit(f"mul.hi.{kind}" if "hi" in modifiers else "mul.lo", out.temporary(), *terms[:2])
        terms = [out.temporary(), terms[2]]
    carry_in = out.temporary("carry") if name.endswith("c") else out.constant(0)
    carry_out = out.temporary("carry" if "cc" in modifiers else "discarded")
    operation = "subc" if name.startswith("sub") else "addc"
    out.emit(f"{operation}.{kind[1:]}", result, *terms, carry_in, carry_out)


@_translates("mov")
def _move(out, name, modifiers, types, operands):
    targets, sources = ([out.operand(x) for x in ptx.elements(side)] for side in operands)
    if len(targets) == len(sources):
        for target, source in zip(targets, sources, strict=True):
            out.emit("mov", target, source)
        return
    width = int(types[0][1:]) // max(len(targets), len(sources))
    if width * max(len(targets), len(sources)) > 64:
        raise UnsupportedError("128-bit registers")
    whole = out.temporary()
    out.emit("mov", whole, sources[0])
    for k, source in enumerate(sources[1:], 1):
        out.emit("bfi", whole, source, whole, out.constant(k * width), out.constant(width))
    for k, target in enumerate(targets):
        out.emit("shr.u64", target, whole, out.constant(k * width))


@_translates("setp")
def _compare(out, name, modifiers, types, operands):
    result, opposite = _destinations(out, operands[0])
    a, b = out.operand(operands[1]), out.operand(operands[2])
    relation = {"lo": "lt", "ls": "le"}.get(modifiers[0], modifiers[0])
    negate = relation in _UNORDERED or relation == "num"
    relation = "nan" if relation == "num" else _UNORDERED.get(relation, relation)
    if relation in _SWAPPED:
        relation, a, b = _SWAPPED[relation], b, a
    combine = next((word for word in modifiers if word in ("and", "or", "xor")), None)
    if combine:
        out.emit("mov", out.temporary(), out.operand(operands[3]))
    out.emit(f"{relation}.{types[0]}", result, a, b)
    if negate:
        out.emit("not", result, result)
    if "|" in operands[0]:
        out.emit("not", opposite, result)
    if combine:
        for target in (result, opposite):
            out.emit(combine, target, target, out.temporary())


@_translates("cvt")
def _convert(out, name, modifiers, types, operands):
    if len(types) != 2 or len(operands) != 2:
        raise UnsupportedError("this form of cvt")
    (to, source), (result, value) = types, map(out.operand, operands)
    if source[0] != "f":
        if to[0] == "f":
            out.emit(f"extend.{source}", result, value)
            out.emit(f"from_{source[0]}64.{to}", result, result, **_rounding(modifiers))
        elif "sat" in modifiers:
            raise UnsupportedError("saturating integer conversion")
        else:
            out.emit(f"extend.{source if int(to[1:]) > int(source[1:]) else to}", result, value)
        return
    integral = next((word for word in modifiers if word in ("rni", "rzi", "rmi", "rpi")), None)
    out.emit(f"{integral}.{source}" if integral else "mov", result, value)
    if to != source:
        if source != "f64":
            out.emit(f"from_{source}.f64", result, result)
        if to != "f64":
            out.emit(f"from_f64.{to}", result, result, **_rounding(modifiers))
    if "sat" in modifiers and to[0] == "f":
        out.emit(f"sat.{to}", result, result)


@_translates("cvta")
def _convert_address(out, name, modifiers, types, operands):
    """Only shared addresses differ from generic ones: they must fit in 32 bits."""
    shift = SHARED_BASE if "shared" in modifiers else 0
    out.emit(
        "add", *map(out.operand, operands), out.constant(-shift if "to" in modifiers else shift)
    )


@_translates("isspacep")
def _test_space(out, name, modifiers, types, operands):
    result, address = map(out.operand, operands)
    base = {"shared": SHARED_BASE, "local": LOCAL_BASE, "param": PARAM_BASE}.get(modifiers[0], 0)
    out.emit("shr.u64", result, address, out.constant(60))
    out.emit("eq.u64", result, result, out.constant(base >> 60))


def _access(out, name, modifiers, address, registers, count=1):
    base, _, offset = address.strip("[] ").partition("+")
    writes_floats = not name.startswith("ld") and ("f32" in modifiers or "f64" in modifiers)
    out.emit(
        name,
        *registers,
        *[out.constant(0)] * (5 - len(registers)),
        out.operand(base.strip()),
        mode=_SHARED_SPACE * ("shared" in modifiers) + _FLOATING * writes_floats,
        count=count,
        offset=int(offset or "0", 0),
    )


@_translates("ld", "ldu", "st")
def _transfer(out, name, modifiers, types, operands):
    address, values = operands[:2] if name == "st" else operands[1::-1]
    registers = [out.operand(value) for value in ptx.elements(values)]
    extends = name != "st" and types[0] in ("s8", "s16", "s32")
    kind = types[0] if extends else f"u{types[0][1:]}"
    _access(out, f"{name[:2]}.{kind}", modifiers, address, registers, len(registers))


@_translates("atom", "red")
def _atomic(out, name, modifiers, types, operands):
    result, address, *values = operands if name == "atom" else ["_", *operands]
    registers = [out.operand(operand) for operand in (result, *values)]
    known = ("add", "min", "max", "and", "or", "xor", "exch", "cas", "inc", "dec")
    operation = next(word for word in modifiers if word in known)
    _access(out, f"atom.{operation}.{types[0]}", modifiers, address, registers)


@_translates("shfl", "vote", "match")
def _collective(out, name, modifiers, types, operands):
    if "sync" not in modifiers:
        raise UnsupportedError(f"{name} without .sync")
    mode = next(word for word in modifiers if word != "sync")
    result, flag = _destinations(out, operands[0])
    *sources, members = map(out.operand, operands[1:])
    sources += [out.constant(0)] * (3 - len(sources))
    handler = f"match.{mode}.{types[0]}" if name == "match" else f"{name}.{mode}"
    out.emit(handler, result, *sources, flag, members, kind=Kind.COLLECTIVE)


@_translates("bar", "barrier")
def _barrier(out, name, modifiers, types, operands):
    if "warp" in modifiers:
        out.emit("", *[out.operand(operands[0])] * 6, kind=Kind.COLLECTIVE)
    elif "red" in modifiers and len(operands) == 3:
        mode = next(k for k, word in enumerate(("popc", "and", "or"), 1) if word in modifiers)
        registers = out.operand(operands[0]), out.operand(operands[2])
        out.emit("", *registers, kind=Kind.BARRIER, mode=mode)
    elif "sync" in modifiers and len(operands) == 1:
        out.emit("", kind=Kind.BARRIER)
    else:
        raise UnsupportedError("barriers for part of a block")


@_translates("activemask")
def _active_mask(out, name, modifiers, types, operands):
    out.emit(name, out.operand(operands[0]))


@_translates("exit", "trap")
def _stop(out, name, modifiers, types, operands):
    out.emit("", kind=Kind[name.upper()])


@_translates("membar", "fence", "prefetch", "prefetchu", "nanosleep")
def _nothing(out, name, modifiers, types, operands):
    """Memory is sequentially consistent here, and has no cache."""
