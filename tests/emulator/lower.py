"""Turns a PTX kernel into one flat list of interpreter instructions, inlining its calls."""

import itertools
from dataclasses import dataclass, field

from . import opcodes, ptx
from .flow import Kind, Op

SPECIAL_REGISTERS = [
    *(f"%{name}.{axis}" for name in ("tid", "ctaid", "ntid", "nctaid") for axis in "xyz"),
    "%laneid",
    "%warpid",
    *(f"%lanemask_{relation}" for relation in ("eq", "lt", "le", "gt", "ge")),
    "%dynamic_smem_size",
]
SHARED_GAP = 1024  # unmapped bytes before each shared array, so that an overrun is seen


def aligned(offset, alignment):
    return -(-offset // alignment) * alignment


@dataclass
class Scope:
    """One inlined copy of a function."""

    number: int
    callers: tuple
    symbols: dict = field(default_factory=dict)
    tables: dict = field(default_factory=dict)


class Lowering:
    """The code and memory layout of a kernel. ``opcodes`` emits through its methods."""

    def __init__(self, module, kernel, find_handler):
        self.module, self.find_handler = module, find_handler
        self.ops = []
        self.registers = {name: index for index, name in enumerate(SPECIAL_REGISTERS)}
        self.constants = {}
        self.shared = {}  # name -> (begin, end)
        self.shared_end = self.local_bytes = self.param_bytes = 0
        self.param_offsets = []
        self.numbers = itertools.count()
        self.text = ""
        self.scope = Scope(next(self.numbers), (kernel.name,))
        for param in kernel.params:
            offset = aligned(self.param_bytes, param.align)
            self.param_offsets.append(offset)
            self.scope.symbols[param.name] = opcodes.PARAM_BASE + offset
            self.param_bytes = offset + param.size
        self._body(kernel)
        # Dynamic shared memory follows the static arrays, which are all known only now.
        self.dynamic_shared_start = aligned(self.shared_end, 128) + SHARED_GAP
        self.constants[self._register("dynamic shared")] = self.dynamic_shared_start

    def _register(self, key):
        return self.registers.setdefault(key, len(self.registers))

    def temporary(self, name="temporary"):
        return self._register(("scratch", name))

    def constant(self, value):
        index = self._register(value % 2**64)
        self.constants[index] = value % 2**64
        return index

    def operand(self, text):
        """The register that holds a PTX operand: a register, a constant or a symbol's address."""
        if text in SPECIAL_REGISTERS:
            return self.registers[text]
        if text[0] == "!":
            self.emit("not", self.temporary("negated"), self.operand(text[1:]))
            return self.temporary("negated")
        if (value := 32 if text == "WARP_SZ" else ptx.literal(text)) is not None:
            return self.constant(value)
        if text in self.scope.symbols:
            return self.constant(self.scope.symbols[text])
        if variable := self.module.variables.get(text):
            if variable.space != "shared":
                return self.constant(self.module.address(text))
            if variable.size == 0:
                return self._register("dynamic shared")
            return self.constant(self._place_shared(variable))
        if text.startswith(("%clock", "%globaltimer", "%smid", "%nsmid", "%envreg", "%gridid")):
            raise opcodes.UnsupportedError(text)
        return self._register((self.scope.number, text))

    def emit(self, name, *registers, kind=Kind.PLAIN, **fields):
        handler = self.find_handler(name) if name else 0
        if name and not handler:
            raise opcodes.UnsupportedError(name)
        padded = (*registers, *[self.constant(0)] * (6 - len(registers)))
        self.ops.append(Op(kind, handler, padded, text=self.text, **fields))

    def _place_shared(self, variable):
        if variable.name not in self.shared:
            begin = aligned(self.shared_end, 128) + SHARED_GAP
            self.shared_end = begin + variable.size
            self.shared[variable.name] = (begin, self.shared_end)
        return self.shared[variable.name][0]

    def _declare(self, variable):
        if variable.space == "shared":
            address = self._place_shared(variable)
        else:  # a call's parameters live in the local frame too
            offset = aligned(self.local_bytes, max(variable.align, 16))
            self.local_bytes = aligned(offset + variable.size, 16)
            address = opcodes.LOCAL_BASE + offset
        self.scope.symbols[variable.name] = address

    def _label(self, name):
        return (self.scope.number, name)

    def _mark(self, label):
        self.ops.append(Op(Kind.LABEL, target=label))

    def _body(self, function):
        for statement in ptx.statements(function.body):
            if statement.opcode == ":":
                self._mark(self._label(statement.operands[0]))
            elif statement.opcode == ".branchtargets":
                self.scope.tables[self.ops.pop().target] = statement.operands
            elif statement.opcode in (".local", ".shared", ".param"):
                self._declare(*ptx.variables(statement.text))
            elif statement.opcode[0] != ".":
                self._guarded(statement)
        self._mark(self._label("return"))

    def _guarded(self, statement):
        self.text = statement.text
        first, skip = len(self.ops), None
        if statement.guard:
            guard = self.operand(statement.guard)
            if statement.opcode.startswith("bra"):
                target, negated = self._label(statement.operands[0]), statement.negated
                self.emit("", guard, kind=Kind.BRANCH, target=target, mode=negated, counted=True)
                return
            skip = self._label(next(self.numbers))
            self.emit("", guard, kind=Kind.BRANCH, target=skip, mode=not statement.negated)
        try:
            self._instruction(statement)
        except opcodes.UnsupportedError as error:
            # Library code is full of paths that never run, so this fails only if reached.
            self.text = f"the emulator does not implement {error}: {statement.text}"
            self.emit("", kind=Kind.TRAP)
        if len(self.ops) > first:
            self.ops[first].counted = True
        if skip:
            self._mark(skip)

    def _instruction(self, statement):
        name, *modifiers = statement.opcode.split(".")
        operands = statement.operands
        if name in ("bra", "ret"):
            target = self._label(operands[0] if operands else "return")
            self.emit("", kind=Kind.JUMP, target=target)
        elif name == "brx":
            for case, label in enumerate(self.scope.tables[self._label(operands[1])]):
                hit = self.temporary()
                self.emit("eq.u32", hit, self.operand(operands[0]), self.constant(case))
                self.emit("", hit, kind=Kind.BRANCH, target=self._label(label))
            self.emit("", kind=Kind.TRAP)
        elif name == "call":
            self._call(list(operands))
        else:
            opcodes.translate(self, name, modifiers, operands)

    def _call(self, operands):
        results = ptx.elements(operands.pop(0)) if operands[0][0] == "(" else []
        name, caller = operands[0], self.scope
        if name == "__assertfail":
            self.text = "a device-side assertion failed"
            self.emit("", kind=Kind.TRAP)
            return
        callee = self.module.functions.get(name)
        if callee is None or name in caller.callers:
            raise opcodes.UnsupportedError("external, indirect or recursive calls")
        arguments = ptx.elements(operands[1]) if len(operands) > 1 else []
        self.scope = Scope(next(self.numbers), (*caller.callers, name))
        formals = callee.results + callee.params
        for formal, actual in zip(formals, results + arguments, strict=True):
            self.scope.symbols[formal.name] = caller.symbols[actual]
        self._body(callee)
        self.scope = caller
