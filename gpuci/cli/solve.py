"""`gpuci solve`: the lowest states in a space."""

import math
from argparse import Namespace
from functools import partial

from .. import progress
from ..solver import Iteration, solve
from . import bar
from .outputs import check_outputs
from .problem import make_hamiltonian
from .report import Report
from .states import add_states, exit_status, save_if_asked


def run(args: Namespace) -> int:
    check_outputs(args)
    report = Report(args)
    hamiltonian = make_hamiltonian(args)
    result = solve(
        hamiltonian,
        nroots=args.roots,
        spin=args.spin,
        irrep=args.irrep,
        tol=args.tol,
        max_iterations=args.max_iterations,
        callback=partial(_show_step, args.tol),
    )
    report.add_problem(hamiltonian.integrals, result.determinants, hamiltonian.backend)
    add_states(report, result, hamiltonian.integrals, args.leading)
    try:
        save_if_asked(report, result, args.output)
    finally:
        report.show()
    return exit_status(result)


def _show_step(tol: float, step: Iteration) -> None:
    """The residual falls about geometrically, so the bar counts its digits from 1 to `tol`."""
    residual = float(step.residuals.max(initial=0))
    energy = step.energies.min(initial=math.inf)
    bar.describe(f"step {step.number}  E {energy:.8f}  residual {residual:.0e}")
    fraction = math.log(max(residual, tol)) / math.log(min(tol, 0.5))
    progress.reporter(bar.SOLVING)(fraction)
