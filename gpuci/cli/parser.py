"""The grammar of the command line."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from difflib import get_close_matches
from typing import Any, NoReturn

from .. import __version__
from ..backends import BACKEND_NAMES
from ..errors import InputError
from ..io.lists.detection import DETERMINANT_FORMATS
from ..solver.request import DEFAULT_ITERATIONS, DEFAULT_TOLERANCE
from . import console, values
from .sizes import SPACE_LEVELS

_EPILOG = """\
examples:
  gpuci solve FCIDUMP --roots 3
  gpuci solve FCIDUMP --space cisd --frozen 2 --json
  gpuci build FCIDUMP --dets list.npz -o H.npz
  gpuci select FCIDUMP --epsilon 1e-4 --pt2 1e-7

exit status: 0 success, 2 bad input or a job too large, 3 not converged"""


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a similar option is added.
        super().__init__(allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        # Left to argparse, an unknown option is reported by the top parser, whose help has none.
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            known = self._option_string_actions
            close = get_close_matches(unknown[0].partition("=")[0], known, n=1, cutoff=0.8)
            hint = f"; did you mean {close[0]}?" if close else ""
            self.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        return parsed, unknown

    def _print_message(self, message: str, file: Any = None) -> None:
        console.show(message.rstrip())


def make_parser() -> ArgumentParser:
    parser = _Parser(
        prog="gpuci",
        description="Build and diagonalise configuration-interaction Hamiltonians.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"gpuci {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, option_groups in (
        ("solve", "find the lowest states in a space", (_integrals, _space, _solving, _saving)),
        ("build", "write the sparse Hamiltonian matrix", (_integrals, _space, _matrix)),
        (
            "select",
            "run heat-bath selected CI, with PT2",
            (_integrals, _selection, _states, _saving),
        ),
        ("info", "show what a file holds and what a run would need", (_integrals, _space, _roots)),
        ("doctor", "show which backends work here, and test each", ()),
    ):
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            usage="%(prog)s" + " FCIDUMP" * bool(option_groups) + " [options]",
            prog=f"gpuci {name}",
        )
        for add_options in (*option_groups, _running):
            add_options(command)
    return parser


def _integrals(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("integrals").add_argument
    add("fcidump", metavar="FCIDUMP", help="the integral file, plain or compressed")
    add(
        "--nelec",
        type=values.electrons,
        metavar="A,B",
        help="alpha and beta electrons, frozen ones included (default: the file's)",
    )
    add("--norb", type=values.count(1), metavar="N", help="orbitals, if the file does not say")
    add("--spinors", action="store_true", default=None, help="the orbitals are general spinors")
    add("--no-spinors", action="store_false", default=None, dest="spinors", help="they are spatial")
    add(
        "--frozen",
        type=values.orbitals,
        default=0,
        metavar="N|LIST",
        help="keep the first N orbitals filled, or those listed from 0, such as 0-1,4",
    )
    add(
        "--active",
        type=values.orbitals,
        metavar="N|LIST",
        help="correlate only the next N orbitals, or those listed (default: all the rest)",
    )


def _space(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("space")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--space",
        type=str.lower,
        choices=SPACE_LEVELS,
        help="full CI (the default), or excitations from the lowest determinant",
    )
    add("--dets", metavar="FILE", help="a list of determinants, over the active orbitals")
    _spin_complete(group)
    _list_options(parser)


def _spin_complete(group: Any) -> None:
    group.add_argument(
        "--spin-complete", action="store_true", help="add the determinants that pure spin needs"
    )


def _list_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading --dets").add_argument
    add(
        "--dets-format",
        type=str.lower,
        choices=DETERMINANT_FORMATS,
        metavar="NAME",
        help="%(choices)s (default: recognised from the content)",
    )
    add(
        "--bit-order",
        type=str.lower,
        choices=("right", "left"),
        help="the end of a bit string that is orbital 0",
    )
    add("--beta-dets", metavar="FILE", help="beta strings, when --dets holds the alpha strings")
    add("--drop-invalid", action="store_true", help="drop samples with the wrong electron count")
    add("--unique", action="store_true", help="keep the first of repeated determinants")


def _roots(parser: ArgumentParser) -> Any:
    add = parser.add_argument_group("states").add_argument
    add("--roots", type=values.count(1), default=1, metavar="N", help="how many (default: 1)")
    return add


def _states(parser: ArgumentParser) -> Any:
    add = _roots(parser)
    add("--spin", type=values.spin, metavar="S", help="only this total spin: 0, 1/2, 1, ...")
    add(
        "--irrep", type=values.irrep, metavar="LABEL", help="only this irrep, numbered as in ORBSYM"
    )
    add(
        "--tol",
        type=values.positive,
        default=DEFAULT_TOLERANCE,
        metavar="R",
        help="the residual norm to converge to (default: %(default)s)",
    )
    add(
        "--leading",
        type=values.count(0),
        default=5,
        metavar="N",
        help="determinants to show for each state (default: 5)",
    )
    return add


def _solving(parser: ArgumentParser) -> None:
    add = _states(parser)
    add("--guess", metavar="FILE", help="start from a saved result, on any determinants")
    add(
        "--max-iterations",
        type=values.count(1),
        default=DEFAULT_ITERATIONS,
        metavar="N",
        help="the most steps in each symmetry sector (default: %(default)s)",
    )


def _saving(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("saving").add_argument
    add("-o", "--output", metavar="FILE", help="save the result as .npz, for gpuci.load")
    add("--checkpoint", metavar="PATH", help="save the work here, and resume from it if it exists")
    add(
        "--checkpoint-every",
        type=values.seconds,
        metavar="SECONDS",
        help="0 is each iteration (default: a tenth of the time so far, from 1 to 600)",
    )


def _matrix(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("matrix").add_argument
    add("-o", "--output", required=True, metavar="FILE", help="an .npz for scipy.sparse.load_npz")
    add(
        "--threshold",
        type=values.non_negative,
        default=0.0,
        metavar="T",
        help="drop off-diagonal entries of at most this magnitude",
    )
    add("--triangle", type=str.lower, choices=("upper", "lower"), help="store only this triangle")


def _selection(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("selection")
    add = group.add_argument
    add(
        "--epsilon",
        type=values.thresholds,
        default=[1e-4],
        metavar="E[,E...]",
        help="the threshold on |H c|, or a falling schedule (default: 1e-4)",
    )
    add("--max-dets", type=values.count(1), metavar="N", help="stop growing at this size")
    add("--dets", metavar="FILE", help="start from this list or saved result")
    _spin_complete(group)
    add = parser.add_argument_group("perturbation theory").add_argument
    add("--pt2", type=values.non_negative, metavar="E", help="add PT2, with this threshold")
    add(
        "--pt2-error",
        type=values.positive,
        metavar="EH",
        help="make PT2 semistochastic, to this standard error",
    )
    add("--seed", type=values.count(0), default=0, metavar="N", help="for --pt2-error (default: 0)")
    add("--extrapolate", action="store_true", help="estimate full CI from several thresholds")
    add("--plot", metavar="FILE", help="extrapolate, and draw it (.png, .pdf, .svg)")
    _list_options(parser)


def _running(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("running", "OMP_NUM_THREADS sets the threads.").add_argument
    add(
        "--backend",
        type=str.lower,
        choices=("auto", *BACKEND_NAMES),
        default="auto",
        help="where to compute (default: auto)",
    )
    add(
        "--max-memory",
        type=values.size,
        metavar="SIZE",
        help="a limit on this process's memory, such as 16GB",
    )
    add("--json", action="store_true", help="print one JSON object instead of tables")
    add("-q", "--quiet", action="store_true", help="show no progress")
