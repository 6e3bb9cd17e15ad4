"""The tables of energies and leading determinants."""

import math

import numpy as np

from ..determinants import Determinants
from ..integrals import Integrals
from ..io.results import save
from ..solver import Result, SplitResult
from . import console
from .report import Report

_BLOCK = 1 << 18
_SMALLEST_SHOWN = 5e-7  # It would print as zero.
_WIDEST_PATTERN = 60  # With more orbitals, the occupied ones are listed instead.


def add_states(report: Report, result: Result, ints: Integrals, leading: int) -> None:
    report.add_section(
        _energy_table(result),
        energies=result.energies,
        spin_square=result.spin_square,
        residuals=result.residuals,
        converged=result.converged,
        iterations=result.iterations,
        notes=result.notes,
    )
    texts, listed = [], []
    for root, vector in enumerate(result.vectors):
        rows = _largest(vector, leading)
        rows, coefficients = rows + result.rows.start, vector[rows]
        if isinstance(result, SplitResult):
            rows, coefficients = (
                result._comm.allgatherv(rows),
                result._comm.allgatherv(coefficients),
            )
            best = _largest(coefficients, leading)
            rows, coefficients = rows[best], coefficients[best]
        dets = result.determinants[rows]
        if len(rows):
            occupations = format_occupations(dets, ints.kind == "spinor")
            texts.append(_determinant_table(root, coefficients, occupations))
        listed.append(
            [
                {"coefficient": coefficient, "alpha": alpha, "beta": beta}
                for coefficient, alpha, beta in zip(
                    coefficients, *dets.to_occupations(), strict=True
                )
            ]
        )
    report.add_section("\n\n".join(texts), leading_determinants=listed)


def save_if_asked(report: Report, result: Result, path: str | None) -> None:
    if path is not None:
        save(path, result)
        report.add_field("saved to", path, output=path)


def exit_status(result: Result) -> int:
    return console.SUCCESS if result.converged.all() else console.NOT_CONVERGED


def _energy_table(result: Result) -> str:
    rows = [("root", "energy / Eh", "gap / Eh", "<S^2>", "residual", "")]
    for root, (energy, spin_square) in enumerate(
        zip(result.energies, result.spin_square, strict=True)
    ):
        rows.append(
            (
                str(root),
                f"{energy:.10f}",
                f"{energy - result.energies[0]:.8f}",
                "-" if math.isnan(spin_square) else f"{abs(spin_square):.4f}",
                f"{result.residuals[root]:.1e}",
                "" if result.converged[root] else "NOT CONVERGED",
            )
        )
    return console.table(rows, ">>>>><")


def _largest(vector: np.ndarray, count: int) -> np.ndarray:
    """The rows of the largest entries, found in blocks to need little memory."""
    best = np.zeros(0, np.int64)
    for start in range(0, len(vector) if count else 0, _BLOCK):
        floor = abs(vector[best[-1]]) if len(best) == count else _SMALLEST_SHOWN
        found = start + np.flatnonzero(np.abs(vector[start : start + _BLOCK]) > floor)
        best = np.concatenate([best, found])
        # Rounding lists entries that are equal by symmetry in the order of the space.
        best = best[np.argsort(-np.abs(vector[best]).round(7), kind="stable")[:count]]
    return best


def _determinant_table(root: int, coefficients: np.ndarray, occupations: list[str]) -> str:
    rows = [(f"root {root}", "weight", "occupation")]
    for coefficient, occupation in zip(coefficients, occupations, strict=True):
        rows.append((f"{coefficient:.6f}", f"{abs(coefficient) ** 2:.2%}", occupation))
    return console.table(rows, ">><")


def format_occupations(dets: Determinants, spinors: bool) -> list[str]:
    """2, a, b or 0 for each orbital from the left; for very many, the occupied ones by number."""
    texts = []
    for alpha, beta in zip(*dets.to_occupations(), strict=True):
        if dets.norb > _WIDEST_PATTERN:
            texts.append(_ranges(alpha) if spinors else f"a {_ranges(alpha)}  b {_ranges(beta)}")
        else:
            codes = np.zeros(dets.norb, int)
            codes[alpha] += 1
            codes[beta] += 2
            texts.append("".join(("01" if spinors else "0ab2")[code] for code in codes))
    return texts


def _ranges(orbitals: np.ndarray) -> str:
    runs = np.split(orbitals, np.flatnonzero(np.diff(orbitals) > 1) + 1)
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs if len(run)]
    return ",".join(texts) or "none"
