"""The lines of an FCIDUMP decide its layout, a cut file is noticed, and every remedy works."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dialects as d

import gpuci
from gpuci.io.fcidump.reader import load_fcidump
from gpuci.storage import source

pytestmark = pytest.mark.filterwarnings("error")

H1, ERI = d.arrays("restricted")
UHF = d.arrays("unrestricted")
OPEN_SHELL = "NELEC=3,MS2=1,"
CORE_FIRST = [f"{d.CORE} 0 0 0 0", *d.lines(H1), *d.lines(ERI)]
FLAGS = ["", "UHF=.TRUE.", "IUHF=1", "IUHF=.TRUE.,UHF=F", "UHF=1,IUHF=1"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("layouts") / "FCIDUMP"

    def read(content, reader=gpuci.read_fcidump, **options):
        path.write_text(content)
        return reader(path, **options)

    return read


def check(ints, h1=H1, eri=ERI, nelec=(2, 1), core=d.CORE):
    assert (ints.nelec, ints.core, ints.h1.shape) == (nelec, core, np.shape(h1))
    np.testing.assert_array_equal(ints.h1, h1)
    np.testing.assert_array_equal(ints.eri, eri)


def molecule(seed=0):
    """Unrestricted integrals whose α and β orbitals span one space, with positive densities."""
    rng = np.random.default_rng(seed)
    sets = np.linalg.qr(rng.normal(size=(2, 3, 3)))[0]
    points = np.linalg.qr(rng.normal(size=(9, 3)))[0] @ sets
    repulsion = 1 / (1 + abs(np.subtract.outer(np.arange(9), np.arange(9))))
    up, down = np.einsum("sxp,sxq->sxpq", points, points)
    eri = [np.einsum("xpq,xy,yrs->pqrs", a, repulsion, b) for a, b in [(up, up), (up, down)]]
    eri.append(np.einsum("xpq,xy,yrs->pqrs", down, repulsion, down))
    ints = gpuci.Integrals(sets.swapaxes(1, 2) @ H1 @ sets, eri)
    return ints.h1, ints.eri


def fort55(body, rows="3 3\n 1 1 1\n 150000", trailer=""):
    return "\n".join([rows, *body, trailer])


@pytest.mark.parametrize("flag", FLAGS)
@pytest.mark.parametrize("norb", [3, 6])
@pytest.mark.parametrize("numbering", [d.stacked, d.interleaved])
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_spin_orbitals_are_found_under_any_flag(read, numbering, norb, flag, seed):
    arrays = molecule(seed)
    body = np.random.default_rng(seed).permutation(numbering(*arrays))
    check(read(d.text(body, OPEN_SHELL + flag, norb)), *arrays)


@pytest.mark.parametrize("flag", FLAGS)
def test_blocks_and_one_set_of_orbitals_are_found_under_any_flag(read, flag):
    check(read(d.text(d.blocks(*UHF), OPEN_SHELL + flag)), *UHF)
    for body in (CORE_FIRST, d.one_block(H1, ERI), d.one_block(H1, ERI, d.everything)):
        check(read(d.text(body, OPEN_SHELL + flag)))


@pytest.mark.parametrize("flag", FLAGS)
@pytest.mark.parametrize("keys", ["NELEC=4,MS2=0,", "NELEC=4,"])
def test_a_lattice_keeps_its_sites_under_any_flag(read, keys, flag):
    ring = gpuci.hubbard(4, u=4.0)
    ints = read(d.text(d.one_block(ring.h1, ring.eri), keys + flag, 4))
    check(ints, ring.h1, ring.eri, (2, 2))
    assert ints.kind == "restricted"


@pytest.mark.parametrize("keep", [d.eighth, d.everything])
def test_real_orbitals_with_no_kramers_partners_are_not_dirac(read, keep):
    check(read(d.text(d.one_block(H1, ERI, keep), "NELEC=2,IUHF=1")), nelec=(1, 1))


@pytest.mark.parametrize("exchange", [0.0, 0.1])
def test_equivalent_atoms_are_not_kramers_partners(read, exchange):
    h1, eri = np.array([[-1, 0.2], [0.2, -1]]), np.zeros((2,) * 4)
    eri[0, 0, 0, 0] = eri[1, 1, 1, 1] = 0.7
    eri[0, 0, 1, 1] = eri[1, 1, 0, 0] = 0.7 if exchange else 0.3
    eri[0, 1, 0, 1] = eri[0, 1, 1, 0] = eri[1, 0, 0, 1] = eri[1, 0, 1, 0] = exchange
    check(read(d.text(d.one_block(h1, eri), "NELEC=2,IUHF=1", 2)), h1, eri, (1, 1))


def test_distant_molecules_are_not_two_spins(read):
    h1, eri = np.kron(np.eye(2), H1), np.zeros((6,) * 4)
    eri[:3, :3, :3, :3] = eri[3:, 3:, 3:, 3:] = molecule()[1][0]
    eri[:3, :3, 3:, 3:] = eri[3:, 3:, :3, :3] = 0.01 * np.multiply.outer(np.eye(3), np.eye(3))
    check(read(d.text(d.one_block(h1, eri), OPEN_SHELL, 6)), h1, eri)


def test_a_spin_that_does_not_hop(read):
    h1, eri = np.array([H1, 0 * H1]), np.zeros_like(UHF[1])
    eri[1][(range(3),) * 4] = 4.0
    for numbering in (d.stacked, d.interleaved):
        check(read(d.text(numbering(h1, eri), OPEN_SHELL)), h1, eri)


@pytest.mark.parametrize(
    "rows", ["3 3\n 1 1 1\n 150000", "\n  3  3\n1 1\n1\n150000 ", "3 3\n1 1 1 1 1 1\n150000"]
)
@pytest.mark.parametrize("trailer", ["", "1 2 3\n2 1 3\n", "1 2 3 1 2\n3\n\n", "1 2 3\n4 5 6"])
def test_fort55(read, monkeypatch, rows, trailer):
    monkeypatch.setattr(source, "CHUNK_BYTES", 331)
    monkeypatch.setattr("gpuci.io.fcidump.header._TRAILER_BYTES", 50)
    ints = read(fort55(d.blocks(*UHF), rows, trailer), nelec=(2, 1))
    check(ints, *UHF)
    assert ints.orbsym == (1, 1, 1)
    check(read(fort55(d.one_block(H1, ERI), rows, trailer), nelec=(2, 1)))


def test_fort55_does_not_give_the_spin(read):
    rows = "3 4\n1 1 1\n150000"
    check(read(fort55(d.one_block(H1, ERI), rows)), nelec=(2, 2))
    with pytest.warns(UserWarning, match=r"nelec=\(2, 2\) was assumed"):
        read(fort55(d.blocks(*UHF), rows))
    with pytest.raises(gpuci.InputError, match=r"spin of its 3 electrons.*pass nelec="):
        read(WHOLE["fort.55"])
    with pytest.raises(gpuci.InputError, match="double group"):
        read(fort55(["2", "1 2", "2 1", *d.one_block(H1, ERI)], "3 2\n1 1 2\n -3"))


@pytest.mark.parametrize("core", [0.0, d.CORE])
def test_models_with_no_one_electron_part(read, core):
    for spell, (h1, eri) in [(d.one_block, (H1, ERI)), (d.blocks, UHF), (d.interleaved, UHF)]:
        body = [*spell(0 * h1, eri)[:-1], f"{core} 0 0 0 0"]
        check(read(d.text(body, OPEN_SHELL)), 0 * h1, eri, core=core)


WHOLE = {
    "restricted": d.text(d.one_block(H1, ERI), OPEN_SHELL),
    "core first": d.text(CORE_FIRST, OPEN_SHELL),
    "core first, flagged": d.text(CORE_FIRST, OPEN_SHELL + "IUHF=1"),
    "blocks": d.text(d.blocks(*UHF), OPEN_SHELL + "IUHF=1"),
    "stacked": d.text(d.stacked(*UHF), OPEN_SHELL + "IUHF=1"),
    "interleaved": d.text(d.interleaved(*UHF), OPEN_SHELL),
    "spin-orbitals": d.text(d.interleaved(*UHF), OPEN_SHELL + "UHF=T", 6),
    "fort.55": fort55(d.blocks(*UHF)),
}


@pytest.mark.parametrize("name", WHOLE)
def test_no_cut_between_lines_goes_unnoticed(read, name):
    lines, refusals = WHOLE[name].splitlines(keepends=True), 0
    for end in range(3, len(lines)):
        with pytest.raises((gpuci.InputError, UserWarning), match="cut short") as caught:
            read("".join(lines[:end]), nelec=(2, 1))
        assert "spinors" not in str(caught.value)
        refusals += caught.type is gpuci.InputError
    assert refusals >= len(lines) - 12


@pytest.mark.parametrize("key", ["CORE", "ECORE"])
def test_core_energy_in_the_header(read, key):
    body = [*d.one_block(H1, ERI)[:-1], d.SEPARATOR]
    check(read(d.text(body, f"{OPEN_SHELL}{key}=2.5")), core=2.5)
    with pytest.raises(gpuci.InputError, match=f"header's {key} and line 30 give conflicting"):
        read(d.text(d.one_block(H1, ERI), f"{OPEN_SHELL}{key}=2.5"))


@pytest.mark.parametrize("keys", ["ENUC=2.5", "E_CORE=-1", "CORE=1,0,0,0", "MULT=3", "NALPHA=2"])
def test_keys_that_are_not_applied_are_named(read, keys):
    with pytest.warns(UserWarning, match=keys.split("=")[0]):
        check(read(d.plain(f"NELEC=2,{keys}")), nelec=(1, 1))
    check(read(d.plain(f"NELEC=2,ENUC={d.CORE},NCORE=2,CORE=4*0,TOL=1e-8")), nelec=(1, 1))


def test_isym_is_mentioned(read):
    body = ["1.0 1 1 1 1", "1.0 1 1 0 0", d.SEPARATOR]
    loaded = read(d.text(body, "NELEC=2,ORBSYM=1,2,1,ISYM=2"), load_fcidump)
    assert "ISYM=2 is not applied" in loaded.notes[0]


@pytest.mark.parametrize("unit", [4.36e-18, 219474.63])
def test_no_threshold_assumes_hartrees(read, unit):
    for h1, eri in (d.arrays("fourfold"), d.conserving([0, -1, 1])):
        content = d.text(d.one_block(h1 * unit, eri * unit, d.everything), OPEN_SHELL)
        check(read(content), h1 * unit, eri * unit)
    with pytest.raises(gpuci.InputError, match="conflicting"):
        read(d.text([*d.one_block(H1 * unit, ERI * unit), f"{9 * unit} 1 1 1 1"]))


def follow(content, message):
    """The file and options after doing what a message says first."""
    if found := re.search(r"end it with the line '(.*?)'", message):
        return f"{content}{found[1]}\n", {}
    if found := re.search(r"has (\w+)=.* rename it (\w+)", message):
        return content.replace(found[1], found[2]), {}
    if found := re.search(r"write (NORB=.*) in the header", message):
        return re.sub(r"NORB=\d+", found[1], content), {}
    if "exchange the second and third index" in message:
        return re.sub(r"(?m)^(\S+ \d) (\d) ([1-9])", r"\1 \3 \2", content), {}
    if "leave out spinors" in message:
        return content, {}
    if "remove IUHF" in message:
        return content.replace("IUHF=1", ""), {}
    assert "pass spinors=True" in message
    return content, {"spinors": True}


def with_spin_flip():
    """Interleaved lines with a field across the spin axis, and the same as spinor integrals."""
    h1, eri = np.zeros((6, 6)), np.zeros((6,) * 4)
    up, down = slice(0, 6, 2), slice(1, 6, 2)
    h1[up, up], h1[down, down] = UHF[0]
    h1[0, 1] = h1[1, 0] = 0.5
    eri[up, up, up, up], eri[up, up, down, down], eri[down, down, down, down] = UHF[1]
    eri[down, down, up, up] = UHF[1][1].transpose(2, 3, 0, 1)
    content = d.text([*d.interleaved(*UHF), "0.5 1 2 0 0"], OPEN_SHELL + "UHF=T", 6)
    return content, {}, (h1, eri, (3, 0))


NO_H = d.text(d.lines(ERI), OPEN_SHELL)
SHORT_H = H1 * np.outer([1, 1, 0], [1, 1, 0])
COULOMB = abs(ERI) + 9 * np.multiply.outer(np.eye(3), np.eye(3))
SITES = np.array([np.diag([1.0, 2, 3]), np.diag([4.0, 5, 6])]), np.zeros_like(UHF[1])
SITES[1][1][(range(3),) * 4] = 4.0
IMPURITY = np.zeros_like(ERI)
IMPURITY[0, 0, 0, 0] = 4.0
CHAIN = gpuci.hubbard(3, u=4.0)
SPIN_CHAIN = np.array([CHAIN.h1] * 2), SITES[1]
DIMER = np.array([[1.0, -1], [-1, 1]]), gpuci.hubbard(2, u=4.0).eri
# The content, the options that are refused, and what `check` is to find in the end.
REMEDIES = {
    "no h": (NO_H, {}, (0 * H1, ERI, (2, 1), 0)),
    "h stops early": (
        d.text(d.one_block(SHORT_H, ERI)[:-1], OPEN_SHELL),
        {},
        (SHORT_H, ERI, (2, 1), 0),
    ),
    "core first": (
        d.text([*CORE_FIRST[:7], *d.lines(IMPURITY)], OPEN_SHELL + "IUHF=1"),
        {},
        (H1, IMPURITY),
    ),
    "unknown key": (d.text(d.one_block(H1, ERI)[:-1], f"{OPEN_SHELL}ENUC={d.CORE}"), {}, ()),
    "two layouts fit": (d.text(d.interleaved(*SITES), OPEN_SHELL), {}, SITES),
    "two flagged layouts fit": (d.text(d.stacked(*SITES), OPEN_SHELL + "UHF=.TRUE.", 6), {}, SITES),
    "interleaved sites": (d.text(d.interleaved(*SPIN_CHAIN), OPEN_SHELL, 6), {}, SPIN_CHAIN),
    "stacked sites": (d.text(d.stacked(*SPIN_CHAIN), OPEN_SHELL, 6), {}, SPIN_CHAIN),
    "DIRAC's header, equal sites": (
        d.text(d.one_block(*DIMER), "NELEC=2,IUHF=1", 2),
        {},
        (*DIMER, (1, 1)),
    ),
    "physicists": (
        d.text(d.one_block(H1, COULOMB.swapaxes(1, 2), d.everything), OPEN_SHELL),
        {},
        (H1, COULOMB),
    ),
    "blocks as spinors": (WHOLE["blocks"], {"spinors": True}, UHF),
    "stacked as spinors": (WHOLE["stacked"], {"spinors": True}, UHF),
    "spin flip": with_spin_flip(),
}


@pytest.mark.parametrize("name", REMEDIES)
def test_following_a_remedy_gives_the_integrals(read, name):
    content, options, expected = REMEDIES[name]
    with pytest.raises((gpuci.InputError, UserWarning)) as caught:
        read(content, **options)
    content, options = follow(content, str(caught.value))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*stop at orbital")
        check(read(content, **options), *expected)


def test_spinors_are_offered_only_where_they_fit(read):
    with pytest.raises(gpuci.InputError, match=r"line \d+ .*couples an alpha.*correct the line$"):
        read(WHOLE["spin-orbitals"] + "0.5 1 2 3 3\n")
    arrays = d.arrays("complex")
    body = d.one_block(*arrays, d.everything, d.columns)
    check(read(d.text(body, "NELEC=4,MS2=0")), *arrays, (2, 2))
