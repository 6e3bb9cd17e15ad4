"""The jobs whose files a release has stored. They use the public API alone."""

from functools import cache
from pathlib import Path

import numpy as np

import gpuci

HERE = Path(__file__).parent
N2 = HERE.parents[1] / "examples" / "n2.fcidump"
WATER = HERE.parents[1] / "benchmarks" / "molecules" / "h2o_631g.fcidump.xz"

BUILD = ("build", N2, "--frozen", 4, "--space", "cisd")
SELECT_AND_PT2 = ("select", N2, "--epsilon", "1e-3", "--backend", "native", "--extrapolate")


@cache
def integrals(path):
    return gpuci.read_fcidump(path)


def small_integrals():
    return integrals(N2).active_space(frozen=4)


def small_spaces():
    ints = small_integrals()
    full = gpuci.fci_space(ints.norb, ints.nelec)
    return {"list": full[::-3], "product": full}


def solve_list(**options):
    ints = integrals(N2)
    dets = gpuci.excitation_space(gpuci.lowest_determinant(ints), level=4)
    return gpuci.solve(gpuci.Hamiltonian(ints, dets, backend="native"), irrep=1, **options)


def solve_product(**options):
    ints = integrals(N2)
    full = gpuci.Hamiltonian(ints, gpuci.fci_space(ints.norb, ints.nelec), backend="native")
    return gpuci.solve(full, irrep=1, **options)


def solve_spin(**options):
    return solve_product(spin=2, nroots=2, **options)


def select_water(**options):
    return gpuci.select(integrals(WATER), epsilon=[5e-3, 1e-3], backend="native", **options)


def select_nitrogen(**options):
    return gpuci.select(integrals(N2), epsilon=[1e-2, 1e-3], nroots=2, spin=0, **options)


def select_lattice(**options):
    ints = gpuci.hubbard((2, 4), u=4, nelec=(3, 3))
    return gpuci.select(ints, epsilon=1e-2, max_determinants=900, backend="native", **options)


def pt2_whole(state, **options):
    return gpuci.pt2(integrals(WATER), state, epsilon=1e-6, backend="native", **options)


def pt2_sampled(state, **options):
    return gpuci.pt2(integrals(WATER), state, target_error=2e-4, backend="native", **options)


def picklable():
    """An object of every class that the API takes or returns, each after it has been used."""
    ints, spaces = small_integrals(), small_spaces()
    hamiltonian = gpuci.Hamiltonian(ints, spaces["list"], backend="numpy")
    steps, rounds = [], []
    result = gpuci.solve(hamiltonian, callback=steps.append)
    selected = gpuci.select(integrals(N2), epsilon=[2e-2, 6e-3, 2e-3], callback=rounds.append)
    corrections = [gpuci.pt2(integrals(N2), stage) for stage in selected.stages]
    return {
        "integrals": ints,
        "operator": gpuci.Operator(np.arange(36.0).reshape(6, 6)),
        **spaces,
        "hamiltonian": hamiltonian,
        "result": result,
        "iteration": steps[-1],
        "selected": selected,
        "round": rounds[-1],
        "correction": corrections[-1],
        "extrapolation": gpuci.extrapolate(corrections),
        "excitations": gpuci.excitations(spaces["list"][:3], spaces["list"][:5]),
        "energy_parts": gpuci.energy_parts(ints, spaces["list"][0]),
        "checkpoint": gpuci.Checkpoint("job.npz", every=5),
    }
