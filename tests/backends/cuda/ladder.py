"""The checks that every declared kernel gets. Tests and scripts share them."""

import contextlib
import re
from unittest import mock

import emulator

emulator.install()

from emulator.program import Source  # noqa: E402

from gpuci.backends import load_backend  # noqa: E402
from gpuci.backends.cuda import signatures  # noqa: E402
from gpuci.backends.cuda.launcher import OPTIONS, Kernel, registered_kernels, source_text  # noqa: E402
from gpuci.backends.selftest import run_self_test  # noqa: E402

_ALIASES = "using i8 = signed char; using u8 = unsigned char; using i16 = short;"
_ALIASES += "using u16 = unsigned short;"


def sources():
    return sorted({kernel.source for kernel in registered_kernels()})


def instances(source=None):
    """{C++ name: (kernel, bindings)}, of one file or of all."""
    return {
        kernel.expression(bindings): (kernel, bindings)
        for kernel in registered_kernels()
        if source in (None, kernel.source)
        for bindings in kernel.instances()
    }


def check_compiles(source, arch):
    """Returns each instance's Resources."""
    declared = instances(source)
    resources = emulator.kernel_resources(
        source_text(source), arch, options=OPTIONS, names=list(declared)
    )
    assert set(resources) == set(declared)
    for name, (kernel, bindings) in declared.items():
        if kernel.hot and bindings.get("W", "1") == "1":
            used = resources[name]
            assert used.spill_bytes == used.stack_bytes == 0, f"{name} on sm_{arch}: {used}"
    return resources


def _spelling(kind, bindings):
    text = kind.spelling if isinstance(kind, signatures.Struct) else kind.rstrip("?")
    return re.sub(r"\w+", lambda word: bindings.get(word[0], word[0]), text)


def _struct_assertions(kind, bindings):
    if not isinstance(kind, signatures.Struct):
        return
    struct, layout = _spelling(kind, bindings), signatures.layout(kind, bindings)
    yield f"sizeof({struct}) == {layout.itemsize}"
    for name, field in kind.fields.items():
        yield f"same<decltype({struct}::{name}), {_spelling(field, bindings)}>"
        yield f"__builtin_offsetof(type<{struct}>, {name}) == {layout.fields[name][1]}"
        yield from _struct_assertions(field, bindings)


def check_signatures(source):
    """The declarations against the PTX parameters, and against the types of the source."""
    declared, text = instances(source), source_text(source)
    found = emulator.kernel_parameters(text, options=OPTIONS, names=list(declared))
    assertions = set()
    for name, (kernel, bindings) in declared.items():
        kinds = kernel.parameters.values()
        layouts = [signatures.layout(kind, bindings) for kind in kinds]
        expected = [(d.itemsize, {"V": "b", "c": "b", "f": "f"}.get(d.kind, "u")) for d in layouts]
        actual = [(p.size, p.type[0].replace("s", "u")) for p in found[name]]
        assert actual == expected, f"{name} takes {actual} but is declared with {expected}"
        # PTX shows neither what a pointer points to nor the fields of a struct.
        spelled = ", ".join(_spelling(kind, bindings) for kind in kinds)
        assertions.add(f"same<decltype(&{name}), void (*)({spelled})>")
        for kind in kinds:
            assertions.update(_struct_assertions(kind, bindings))
    emulator.check_syntax(
        f"{text}\nnamespace gpuci {{ {_ALIASES}\n"
        "template <class A, class B> constexpr bool same = __is_same(A, B);\n"
        "template <class A> using type = A;\n"
        + "".join(f"static_assert({assertion});\n" for assertion in sorted(assertions))
        + "}\n"
    )


@contextlib.contextmanager
def launches(before=lambda: None):
    """Yields the names of gpuci's kernels as they are launched, on a GPU too."""
    names, launch = [], Kernel.launch

    def noted(kernel, *arguments, **template):
        names.append(kernel.name)
        before()
        launch(kernel, *arguments, **template)

    with mock.patch.object(Kernel, "launch", noted):
        yield names


def self_test(**options):
    return run_self_test(load_backend("cuda"), **options)


def check_self_test(**options):
    failures = [outcome for outcome in self_test(**options) if not outcome[1]]
    assert not failures, failures


def replay(captures):
    """Runs the launches from their source under the sanitizers, with one build for each file."""
    declared = instances()
    files = {name: Source(source_text(name), OPTIONS, {}) for name in sources()}
    for capture in captures:
        source = declared[capture.name][0].source
        capture.source, capture.siblings = files[source], tuple(instances(source))
    unordered = [name for name, (kernel, _) in declared.items() if kernel.unordered]
    emulator.replay(captures, unordered=unordered)
