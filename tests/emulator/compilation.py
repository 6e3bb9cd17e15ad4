"""Compiles a source with NVRTC, which needs no device, and reports on each kernel."""

import json
import re
from dataclasses import dataclass

from . import ptx, toolchain


class CompileError(RuntimeError):
    """NVRTC refused a source; the message is its log."""


@dataclass(frozen=True)
class Resources:
    """What ptxas gave a kernel. Spills and stack include the functions that it may call."""

    registers: int
    spill_bytes: int
    stack_bytes: int
    shared_bytes: int


def _nvrtc():
    from cupy_backends.cuda.libs import nvrtc

    return nvrtc


def supported_architectures():
    """Such as 70 and 120. NVRTC 13 starts at 75."""
    return tuple(_nvrtc().getSupportedArchs())


def _compile(source, options, names):
    """The PTX, the log, and the given name of each mangled one."""
    nvrtc = _nvrtc()
    options = (*options, "-ftz=true", "--device-as-default-execution-space")  # as CuPy does

    def build(path):
        program = nvrtc.createProgram(source, "source.cu", (), ())
        try:
            for name in names:
                nvrtc.addNameExpression(program, name)
            nvrtc.compileProgram(program, options)
            spelling = {nvrtc.getLoweredName(program, name): name for name in names}
            text = nvrtc.getPTX(program).decode()
            path.write_text(json.dumps([text, nvrtc.getProgramLog(program), spelling]))
        except nvrtc.NVRTCError as error:
            raise CompileError(nvrtc.getProgramLog(program) or str(error)) from None
        finally:
            nvrtc.destroyProgram(program)

    inputs = (source, options, tuple(names), nvrtc.getVersion())
    return json.loads(toolchain.cached("nvrtc.json", inputs, build).read_text())


def compile_ptx(source, *, arch=75, options=(), names=()):
    return _compile(source, (*options, f"-arch=compute_{arch}"), names)[0]


def kernel_parameters(source, *, arch=75, options=(), names=()):
    """Each kernel's PTX ``.param`` list, as Variables with ``type``, ``size`` and ``align``."""
    text, _, spelling = _compile(source, (*options, f"-arch=compute_{arch}"), names)
    functions, _ = ptx.parse(text)
    return {spelling.get(name, name): f.params for name, f in functions.items() if f.is_kernel}


def _figures(pattern, report):
    return [int(number) for number in re.findall(rf"(\d+) {pattern}", report)]


def kernel_resources(source, arch, *, options=(), names=()):
    """Each kernel's Resources on ``sm_<arch>``."""
    _, log, spelling = _compile(source, (*options, f"-arch=sm_{arch}", "--ptxas-options=-v"), names)
    resources = {}
    for report in log.split("Compiling entry function '")[1:]:
        name = report.partition("'")[0]
        resources[spelling.get(name, name)] = Resources(
            registers=_figures("registers", report)[0],
            spill_bytes=sum(_figures("bytes spill", report)),
            stack_bytes=max(_figures("bytes (?:stack frame|cumulative stack)", report)),
            shared_bytes=sum(_figures("bytes smem", report)),
        )
    if not resources:
        raise CompileError(f"ptxas reported no kernel:\n{log}")
    return resources
