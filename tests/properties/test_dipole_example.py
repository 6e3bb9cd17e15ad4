"""The dipole example agrees with PySCF."""

import runpy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.locations import ROOT


def test_dipoles_and_oscillator_strengths():
    pytest.importorskip("pyscf")
    ours = runpy.run_path(str(ROOT / "examples" / "dipoles.py"))
    mf, mol = ours["mf"], ours["mol"]
    cas = mf.CASCI(7, 8).fix_spin_(ss=0)
    cas.fcisolver.nroots, cas.fcisolver.pspace_size, cas.canonicalization = 4, 1225, False
    cas.run()
    assert_allclose(ours["result"].energies, cas.e_tot, atol=1e-8, rtol=0)
    moments = [mf.dip_moment(mol, cas.make_rdm1(ci=ci), unit="AU", verbose=0) for ci in cas.ci]
    assert_allclose(ours["moments"], moments, atol=1e-4)
    orbitals = mf.mo_coeff[:, 1:8]
    position = orbitals.T @ mol.intor("int1e_r") @ orbitals
    densities = [cas.fcisolver.trans_rdm1(ci, cas.ci[0], 7, 8) for ci in cas.ci]
    squares = (np.einsum("xpq,kpq->kx", position, densities) ** 2).sum(axis=1)
    assert_allclose(ours["strengths"], 2 / 3 * (cas.e_tot - cas.e_tot[0]) * squares, atol=1e-5)
    assert ours["strengths"].max() > 0.01
