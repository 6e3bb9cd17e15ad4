"""The code of the plug-ins' how-to pages runs, and gives what PySCF gives."""

import pytest
from support.pages import run_page
from threadpoolctl import threadpool_limits


def test_pyscf_page():
    pytest.importorskip("pyscf.mcscf")
    page = run_page("docs/pyscf.md")
    assert all(page[name].converged for name in ("mc", "averaged", "large"))
    with threadpool_limits(1):
        theirs = page["mcscf"].CASCI(page["mf"], 6, 6).run(page["mc"].mo_coeff)
    assert page["mc"].e_tot == pytest.approx(theirs.e_tot, abs=1e-8)
    assert page["averaged"].e_states[0] > theirs.e_tot
    assert page["large"].e_tot - 0.02 < page["corrected"] < page["large"].e_tot


def test_sqd_page():
    fermion = pytest.importorskip("qiskit_addon_sqd.fermion")
    page = run_page("docs/qiskit-sqd.md")
    ints, state = page["ints"], page["result"].sci_state
    problem = (state.ci_strs_a, state.ci_strs_b), ints.h1, ints.eri, ints.norb, ints.nelec
    theirs = fermion.solve_sci(*problem, spin_sq=0, tol=1e-15, lindep=1e-22, max_cycle=1000)
    assert page["energy"] == pytest.approx(theirs.energy + ints.core, abs=1e-8)
    assert (page["saved"].vectors[0] == state.amplitudes.ravel()).all()
