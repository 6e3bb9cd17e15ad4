"""`gpuci select`: heat-bath CI, its PT2 correction and the extrapolation to full CI."""

from argparse import Namespace
from collections.abc import Sequence
from itertools import filterfalse, product

from ..checkpoint import CheckpointStore, open_store
from ..determinants import Determinants
from ..errors import InputError, note_as_message
from ..integrals import Integrals
from ..io import Wavefunction, write_fcidump
from ..io.plot import check_plot, plot_convergence
from ..runtime import Context
from ..selected import extrapolate
from ..selected.api import DEFAULT_THRESHOLD, Selection, is_doubt
from ..selected.orbitals import DEFAULT_SIZE, Optimization
from ..selected.perturbation import DEFAULT_EPSILON, Perturbation
from ..selected.result import Correction, Extrapolation, OptimizedOrbitals, Round, SelectedResult
from ..selected.screening import Screener
from . import bar, console
from .outputs import check_outputs, checkpoint_of
from .problem import read_integrals, read_list
from .report import Report
from .states import add_states, exit_status, save_if_asked

_EXTRAPOLATION_SCHEDULE = (8, 4, 2, 1)  # Multiples of the threshold, if only one is given.
_FEWEST_STAGES = 3


def run(args: Namespace) -> int:
    check_outputs(args)
    checkpoint = checkpoint_of(args)
    if args.plot is not None:
        check_plot(args.plot)
    extrapolating = args.extrapolate or args.plot is not None
    schedule = args.epsilon
    if not args.optimize_orbitals:
        schedule = _schedule(schedule or [DEFAULT_THRESHOLD], extrapolating)
    if args.write_fcidump is not None and not args.optimize_orbitals:
        raise InputError("--write-fcidump writes the optimised orbitals; add --optimize-orbitals")
    report = Report(args)
    screener = Screener(read_integrals(args))
    job = _job(args, screener, schedule)
    # The selection and its corrections share one checkpoint, and the sorted integrals.
    with open_store(checkpoint, job.fingerprint, args.comm) as store:
        result = job.result(store, _show_round)
        del job
        if isinstance(result, OptimizedOrbitals):
            screener, result = Screener(result.integrals), result.result
        ints = screener.ints
        notes = filterfalse(is_doubt, result.notes)  # The others were warnings.
        console.tell_notes(map(note_as_message, notes))
        report.add_problem(ints, result.determinants, result.backend)
        report.add_field("epsilon", f"{result.epsilon:g}", epsilon=result.epsilon)
        add_states(report, result, ints, args.leading)
        try:
            with args.comm.collective():  # All ranks then have any error before they report.
                _finish(args, report, screener, result, store)
        finally:
            report.show()  # What is already known survives a failure or Ctrl-C in a later step.
    return exit_status(result)


def _finish(
    args: Namespace,
    report: Report,
    screener: Screener,
    result: SelectedResult,
    store: CheckpointStore | None,
) -> None:
    """Write the files, on rank 0, and add the corrections."""
    args.comm.from_root(lambda: save_if_asked(report, result, args.output))
    if args.write_fcidump is not None:
        args.comm.from_root(lambda: write_fcidump(args.write_fcidump, screener.ints))
        report.add_field("integrals in", args.write_fcidump, fcidump=args.write_fcidump)
    extrapolating = args.extrapolate or args.plot is not None
    if extrapolating or args.pt2 is not None or args.pt2_error is not None:
        stages = result.stages if extrapolating else [result]
        corrections = [_correct(screener, stage, args, store) for stage in stages]
        _add_corrections(report, stages, corrections)
    if args.plot is not None:
        args.comm.from_root(lambda: _plot(corrections, args.plot))
        report.add_field("plot", args.plot, plot=args.plot)
    if extrapolating:
        _add_extrapolation(report, extrapolate(corrections))


def _job(args: Namespace, screener: Screener, schedule: list[float]) -> Selection | Optimization:
    options = {"nroots": args.roots, "spin": args.spin, "irrep": args.irrep, "tol": args.tol}
    options |= {"spin_complete": args.spin_complete, "backend": args.backend}
    options |= {"point_group": args.point_group}
    options |= {"start": _start(args, screener.ints), "max_determinants": args.max_dets}
    if not args.optimize_orbitals:
        return Selection(screener, Context(args.comm), epsilon=schedule, search=True, **options)
    if len(schedule or ()) > 1:
        raise InputError("--optimize-orbitals selects up to --max-dets; give one --epsilon at most")
    options |= {"max_determinants": args.max_dets or DEFAULT_SIZE, "epsilon": schedule or 0}
    return Optimization(screener.ints, Context(args.comm), None, args.seed, **options)


def _schedule(thresholds: list[float], extrapolating: bool) -> list[float]:
    if extrapolating and len(thresholds) == 1 and thresholds[0]:
        return [factor * thresholds[0] for factor in _EXTRAPOLATION_SCHEDULE]
    if extrapolating and len(thresholds) < _FEWEST_STAGES:
        raise InputError(
            f"extrapolation needs {_FEWEST_STAGES} or more thresholds in --epsilon, "
            "or a single one above 0"
        )
    return thresholds


def _start(args: Namespace, ints: Integrals) -> Determinants | Wavefunction | None:
    if args.dets is None:
        return None
    file = read_list(args, ints)
    return (
        file.determinants if file.vectors is None else Wavefunction(file.determinants, file.vectors)
    )


def _show_round(round_: Round) -> None:
    bar.describe(f"{round_.dimension:,} determinants  E {round_.energies[0]:.8f}")


def _correct(
    screener: Screener, stage: SelectedResult, args: Namespace, store: CheckpointStore | None
) -> Correction:
    bar.describe(f"{len(stage.determinants):,} determinants")
    epsilon = DEFAULT_EPSILON if args.pt2 is None else args.pt2
    context = Context(args.comm)
    job = Perturbation(screener, context, stage, epsilon, args.pt2_error, args.seed, args.backend)
    return job.correction(store)


def _plot(corrections: Sequence[Correction], path: str) -> None:
    plot_convergence(corrections, path)  # The figure itself need not reach the other ranks.


def _add_corrections(
    report: Report, stages: Sequence[SelectedResult], corrections: Sequence[Correction]
) -> None:
    heading = "root", "epsilon", "determinants", "variational / Eh", "PT2 / Eh", "total / Eh", ""
    rows: list[tuple[str, ...]] = [heading]
    pairs, listed = list(zip(stages, corrections, strict=True)), []
    for root, (stage, pt) in product(range(len(stages[0].energies)), pairs):
        energies = [f"{x[root]:.8f}" for x in (pt.variational, pt.corrections, pt.energies)]
        error = f"+- {pt.errors[root]:.1e}" if pt.errors[root] else ""
        rows.append((str(root), f"{stage.epsilon:.3g}", f"{pt.dimension:,}", *energies, error))
    for stage, pt in pairs:
        facts = {"corrections": pt.corrections, "errors": pt.errors, "energies": pt.energies}
        space = {"epsilon": stage.epsilon, "dimension": pt.dimension, "energies": stage.energies}
        listed.append(space | {"pt2": facts})
    report.add_section(console.table(rows, ">>>>>><"), pt2=facts, stages=listed)


def _add_extrapolation(report: Report, limit: Extrapolation) -> None:
    rows = [("root", "extrapolated / Eh", "")]
    for root, (energy, error) in enumerate(zip(limit.energies, limit.errors, strict=True)):
        rows.append((str(root), f"{energy:.8f}", f"+- {error:.1e}"))
    report.add_section(
        console.table(rows, ">><"),
        extrapolated={"energies": limit.energies, "errors": limit.errors},
    )
