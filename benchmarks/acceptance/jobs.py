"""The work that is timed, most useful first, each with its checks and its floor."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import inputs
import numpy as np

import gpuci
from gpuci.backends import load_backend
from gpuci.backends.protocol import EntryFilter

from .floors import ENTRY_BYTES, Work, density_work, product_work
from .references import Error, SampledRows


@dataclass(frozen=True)
class Job:
    """One row of the report.

    Attributes:
        prepare: From a backend's name, the call that is timed.
        arrays: The parts of its result that must equal another backend's, to `tolerance`.
        errors: The result against independent values.
        work: The least work, where that is known.
    """

    size: int
    prepare: Callable[[str], Callable[[], Any]]
    arrays: Callable[[Any], list[Any]]
    errors: Callable[[Any], Iterable[Error]]
    work: Work | None = None
    tolerance: float = 1e-10


@dataclass(frozen=True)
class Sizes:
    """The inputs for one kind of machine.

    Attributes:
        molecule: The one whose lists and strings are selected.
        epsilons: Of the lists, in hartree, by name. The matrix of the last is never stored.
        strings: For each spin, in the sampled spaces.
        multiplied, solved: The molecules for full CI.
        dense: The order of the dense block.
        pt2_epsilon: In hartree.
    """

    molecule: str
    epsilons: dict[str, float]
    strings: tuple[int, ...]
    multiplied: tuple[str, ...]
    solved: tuple[str, ...]
    dense: int
    pt2_epsilon: float


_LISTS = {"100k": 2.5e-4, "500k": 5e-5}
SIZES = {
    "cuda": Sizes(
        "n2_ccpvdz",
        _LISTS | {"2M": 1.2e-5},
        (1000, 4000),
        ("h16", "h14"),
        ("h14", "h12"),
        20_000,
        1e-7,
    ),
    "native": Sizes("n2_ccpvdz", _LISTS, (1000,), ("h14",), ("h12",), 10_000, 1e-6),
    "small": Sizes("n2_sto3g", {"small": 1e-3}, (20,), ("h6",), ("h6",), 100, 1e-7),
}
# The frozen-core full-CI limit of N₂ in cc-pVDZ, from heat-bath CI with 2.1 million determinants
# and PT2, in hartree. PySCF cannot reach it, so PT2 is also compared with numpy on a small state.
_NITROGEN_LIMIT = -109.2770
_LEADING = 20


class Space:
    """Integrals and determinants, with what the checks need of them."""

    def __init__(self, molecule: str, dets: gpuci.Determinants, exact: float | None = None) -> None:
        self.ints, self.dets, self.exact = _integrals(molecule), dets, exact

    @cached_property
    def sample(self) -> SampledRows:
        return SampledRows(self.ints, self.dets)

    @cached_property
    def vector(self) -> np.ndarray:
        """Normalised noise, which has no symmetry to exploit."""
        noise = np.random.default_rng(0).random(len(self.dets))
        noise -= 0.5
        noise /= np.linalg.norm(noise)
        return noise

    @cached_property
    def least_work(self) -> Work:
        """Of one pass over the matrix."""
        if hasattr(self.dets, "alpha_strings"):
            return product_work(self.ints, self.dets)
        coupling = load_backend("native").couple(self.ints.tables, self.dets, self.dets)
        return Work(ENTRY_BYTES * int(coupling.count(EntryFilter()).sum()))

    def fresh(self, backend: str) -> gpuci.Hamiltonian:
        """Over a copy of the determinants, so that uploading and indexing them is timed."""
        return gpuci.Hamiltonian(self.ints, copy.copy(self.dets), backend=backend)


class Jobs:
    """Makes each job when it is asked for. Selected states are kept in `folder`."""

    def __init__(self, sizes: Sizes, folder: Path) -> None:
        self._sizes, self._folder = sizes, folder
        self._ints, self._spaces = _integrals(sizes.molecule), {}

    def by_name(self) -> dict[str, Callable[[], Job]]:
        sizes, lists = self._sizes, list(self._sizes.epsilons)
        stored = lists[:2]
        listed = {f"N₂ {name}": partial(self._list, name) for name in lists}
        sampled = {f"N₂ {n} × {n} strings": partial(self._sampled, n) for n in sizes.strings}
        full, solved = (
            {f"{name.upper()} full CI": partial(self._full, name) for name in names}
            for names in (sizes.multiplied, sizes.solved)
        )

        def each(title: str, job: Callable[[Space], Job], spaces: dict) -> dict:
            return {f"{title}, {k}": lambda make=make: job(make()) for k, make in spaces.items()}

        matrices = dict(list(listed.items())[: len(stored)])
        last = dict(list(listed.items())[-1:])
        return {
            **each("CSR build", _csr, matrices),
            **each("list H·v", _product, listed),
            **each("full-CI H·v", _product, full),
            **each("sampled H·v", _product, sampled),
            f"dense block, {sizes.dense:,}²": partial(self._dense, on_device=True),
            **each("solve", _solve, listed | solved | sampled),
            **{f"select, N₂ {name}": partial(self._select, name) for name in lists},
            **{f"PT2, N₂ {name}": partial(self._pt2, name) for name in stored},
            **each("2-RDM", _density, last | full),
            f"dense block to the host, {sizes.dense:,}²": partial(self._dense, on_device=False),
            **each("CSR to the host", partial(_csr, on_device=False), matrices),
        }

    def profiled(self) -> list[str]:
        """Jobs that launch every hot kernel, with little memory for a profiler to save."""
        sizes = self._sizes
        listed, full = f"N₂ {next(iter(sizes.epsilons))}", f"{sizes.multiplied[-1].upper()} full CI"
        return [
            *(f"{title}, {listed}" for title in ("CSR build", "list H·v", "solve", "PT2")),
            *(f"{title}, {full}" for title in ("full-CI H·v", "2-RDM")),
            f"sampled H·v, N₂ {sizes.strings[0]} × {sizes.strings[0]} strings",
            f"dense block, {sizes.dense:,}²",
        ]

    def _selected(self, name: str) -> Any:
        path = self._folder / f"{name}.npz"
        if not path.exists():
            epsilon = self._sizes.epsilons[name]
            gpuci.save(path, gpuci.select(self._ints, epsilon=epsilon, backend="native"))
        return gpuci.load(path)

    def _list(self, name: str) -> Space:
        if name not in self._spaces:
            self._spaces[name] = Space(self._sizes.molecule, self._selected(name).determinants)
        return self._spaces[name]

    def _sampled(self, count: int) -> Space:
        state = self._selected(list(self._sizes.epsilons)[:2][-1])
        strings = np.sort(inputs.heaviest_strings(state.determinants, state.vectors[0], count))
        return Space(self._sizes.molecule, gpuci.product_space(strings, strings, self._ints.norb))

    def _full(self, name: str) -> Space:
        if name not in self._spaces:
            ints = _integrals(name)
            dets = gpuci.fci_space(ints.norb, ints.nelec)
            self._spaces[name] = Space(name, dets, inputs.full_ci_energy(name))
        return self._spaces[name]

    def _dense(self, on_device: bool) -> Job:
        dets = self._list(next(iter(self._sizes.epsilons))).dets[: self._sizes.dense]
        space = Space(self._sizes.molecule, dets)
        return Job(
            len(dets),
            lambda b: partial(space.fresh(b).to_dense, on_device=on_device and b == "cuda"),
            lambda block: [block],
            lambda block: [space.sample.of_dense(block)],
            Work(8 * len(dets) ** 2) if on_device else None,
        )

    def _select(self, name: str) -> Job:
        select = partial(gpuci.select, self._ints, epsilon=self._sizes.epsilons[name])
        return Job(
            len(self._list(name).dets),
            lambda backend: partial(select, backend=backend),
            lambda result: [result.energies],
            lambda result: SampledRows(self._ints, result.determinants).of_state(result, None),
            tolerance=1e-8,  # Rounding decides a term that lies at the threshold.
        )

    def _pt2(self, name: str) -> Job:
        state = self._selected(name)
        pt2 = partial(gpuci.pt2, self._ints, epsilon=self._sizes.pt2_epsilon)
        limit = inputs.full_ci_energy(self._sizes.molecule) or _NITROGEN_LIMIT

        def prepare(backend: str) -> Callable[[], Any]:
            return lambda: (backend, pt2(state, backend=backend))

        def errors(outcome: Any) -> Iterable[Error]:
            backend, result = outcome
            total = result.variational[0] + result.corrections[0]
            yield Error("total against the full-CI limit", abs(total - limit), 2e-4)
            few = state.determinants[np.argsort(-abs(state.vectors[0]))[:_LEADING]]
            small = gpuci.solve(gpuci.Hamiltonian(self._ints, few, backend="numpy"))
            ours, theirs = (pt2(small, backend=b).corrections[0] for b in (backend, "numpy"))
            yield Error("a small state against numpy", abs(ours - theirs), 1e-10)

        return Job(len(state.determinants), prepare, lambda x: [x[1].corrections], errors)


def _csr(space: Space, on_device: bool = True) -> Job:
    return Job(
        len(space.dets),
        lambda b: lambda: space.fresh(b).to_csr(on_device=on_device and b == "cuda"),
        lambda matrix: [matrix.indptr, matrix.indices, matrix.data],
        lambda matrix: [space.sample.of_csr(matrix)],
        space.least_work if on_device else None,
    )


def _product(space: Space) -> Job:
    def prepare(backend: str) -> Callable[[], Any]:
        return partial(space.fresh(backend).dot, load_backend(backend).to_device(space.vector))

    return Job(
        len(space.dets),
        prepare,
        lambda product: [product],
        lambda product: [space.sample.of_product(space.vector, product)],
        space.least_work,
    )


def _solve(space: Space) -> Job:
    return Job(
        len(space.dets),
        lambda backend: lambda: gpuci.solve(space.fresh(backend)),
        lambda result: [result.energies],
        lambda result: space.sample.of_state(result, space.exact),
        tolerance=1e-9,  # A residual of 1e-5 leaves about this error in an energy.
    )


def _density(space: Space) -> Job:
    ints, dets, vector = space.ints, space.dets, space.vector

    def errors(densities: Any) -> Iterable[Error]:
        one, two = densities
        energy = ints.core + np.sum(ints.h1 * one.T) + np.sum(ints.eri * two) / 2
        expected = vector @ (space.fresh("native") @ vector)
        yield Error("energy against ⟨v|H·v⟩", abs(energy - expected), 1e-9)

    return Job(
        len(dets),
        lambda backend: partial(gpuci.rdm12, dets, vector, backend=backend),
        list,
        errors,
        density_work(dets) if hasattr(dets, "alpha_strings") else None,
    )


@cache
def _integrals(molecule: str) -> gpuci.Integrals:
    return gpuci.read_fcidump(inputs.bundled(molecule))
