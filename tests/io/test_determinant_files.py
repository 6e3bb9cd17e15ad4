"""Every list format gives the determinants that it was spelled from."""

import gzip
import io
import json
import struct
import zipfile

import numpy as np
import pytest
import scipy.sparse
from support.locations import ROOT
from support.problems import random_list

import gpuci

NORB, NELEC = 6, (2, 1)
ALPHA, BETA = [0b000011, 0b000101, 0b100010, 0b000011], [0b000001, 0b000010, 0b000001, 0b000100]
VECTOR = [0.9, -0.3, 0.3, -0.1]
ROWS = list(zip(VECTOR, ALPHA, BETA, strict=True))


def letters(a, b, alphabet="0ab2", gap=" "):
    return gap.join(alphabet[(a >> p & 1) + 2 * (b >> p & 1)] for p in range(NORB))


def signs(string):
    return f"{string:064b}"[::-1].replace("1", "+").replace("0", "-")


def woven(a, b):
    return "".join(y + x for x, y in zip(f"{a:06b}", f"{b:06b}", strict=True))


def occupied(string, first=0):
    return [p + first for p in range(NORB) if string >> p & 1]


def spaced(string, first=0):
    return " ".join(map(str, occupied(string, first)))


def each(spell):
    return "".join(f"{spell(*row)}\n" for row in ROWS)


def dice_state(rows):
    return "".join(f"  {i}  {c:.8e}  {letters(a, b)}\n" for i, (c, a, b) in enumerate(rows))


DICE_HEAD = "Dice\n 1 2 3\nPrinting most important determinants\n Det weight Determinant string\n"
WAVEFUNCTIONS = {
    "dice": each(lambda c, a, b: f"{c} {letters(a, b)}"),
    "dice output": f"{DICE_HEAD}State :0\n{dice_state(ROWS)}\n*****\n 1 -4.39 0\n",
    "macis": "4 6 2 1\n" + each(lambda c, a, b: f"{c} {letters(a, b, '0ud2', '')}"),
    "quantum package": each(lambda c, a, b: f"{c}\n{signs(a)}\n{signs(b)}\n"),
}
TEXTS = WAVEFUNCTIONS | {
    "letters alone": each(lambda c, a, b: letters(a, b)),
    "sbd interleaved": each(lambda c, a, b: woven(a, b)),
    "qiskit lines": each(lambda c, a, b: f"{b:06b}{a:06b}"),
    "qiskit table": "bitstring,count\n" + each(lambda c, a, b: f"{b:06b}{a:06b},7"),
    "qiskit counts": json.dumps({f"{b:06b}{a:06b}": 3 for _, a, b in ROWS}, indent=1),
    "qiskit registers": str({f"{b:06b} {a:06b}": 3 for _, a, b in ROWS}),
    "qiskit hexadecimal": json.dumps({"counts": {hex(b << 6 | a): 3 for _, a, b in ROWS}}),
    "qiskit spreadsheet": 'sep=;\n"Bitstring";"Count"\n'
    + each(lambda c, a, b: f'"{b:06b}{a:06b}";"7"\n;'),
    "qiskit pasted": "```json\n{" + each(lambda c, a, b: f'"{b:06b}{a:06b}": 1,') + "}\n```",
    "occupations in a table": each(lambda c, a, b: f"| {spaced(a)} | {spaced(b)} | # note"),
    "two bit strings": each(lambda c, a, b: f"{a:06b} {b:06b}"),
    "binary literals": each(lambda c, a, b: f"{a:#b} {b:#b}"),
    "qiskit counter": "Counter({"
    + each(lambda c, a, b: f"np.str_('{b:06b}{a:06b}'): np.int64(1),")
    + "})",
    "qiskit list of counts": json.dumps([{f"{b:06b}{a:06b}": 3 for _, a, b in ROWS}]),
    "two integers": each(lambda c, a, b: f"{a} {b}"),
    "occupations": each(lambda c, a, b: f"{spaced(a)} | {spaced(b)}"),
    "occupations from 1": each(lambda c, a, b: f"{spaced(a, 1)} ; {spaced(b, 1)}"),
    "occupations run together": each(lambda c, a, b: f"{spaced(a)} {spaced(b)}"),
    "occupations in brackets": each(lambda c, a, b: f"{occupied(a)} {occupied(b)}"),
    "occupations in JSON": json.dumps([[occupied(a), occupied(b)] for _, a, b in ROWS]),
}
DICE_BINARY = struct.pack("<ii", 4, NORB) + b"".join(
    struct.pack("<d", c) + letters(a, b, gap="").encode() for c, a, b in ROWS
)
SAVINGS = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "upper case": lambda text: text.upper().replace("COUNTS", "counts").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "  \n\n")).rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture
def save(tmp_path):
    def save(content, name="list"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def npz(**arrays):
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def assert_listed(dets, alpha=ALPHA, beta=BETA):
    assert dets.norb == NORB
    assert (dets.alpha[:, 0].tolist(), dets.beta[:, 0].tolist()) == (alpha, beta)


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", TEXTS)
def test_formats_are_recognised(save, name, saving):
    path = save(SAVINGS[saving](TEXTS[name]))
    assert_listed(gpuci.read_determinants(path, norb=NORB, nelec=NELEC))


@pytest.mark.parametrize("name", [*WAVEFUNCTIONS, "binary"])
def test_coefficients_are_kept(save, name):
    wfn = gpuci.read_wavefunction(save(WAVEFUNCTIONS.get(name, DICE_BINARY)))
    assert_listed(wfn.determinants)
    assert wfn.vectors.tolist() == [VECTOR]


def test_states_of_dice_share_one_list(save):
    content = f"{DICE_HEAD}State :0\n{dice_state(ROWS[:3])}State :1\n{dice_state(ROWS[:1:-1])}"
    wfn = gpuci.read_wavefunction(save(content))
    assert_listed(wfn.determinants)
    assert wfn.vectors.tolist() == [[0.9, -0.3, 0.3, 0], [0, 0, 0.3, -0.1]]


@pytest.mark.parametrize("content", ["000011\n000101\n", "3\n5\n"])
def test_strings_of_one_spin_give_a_product(save, content):
    path = save(content)
    assert_listed(gpuci.read_determinants(path, norb=6, nelec=(2, 2)), [3, 3, 5, 5], [3, 5, 3, 5])
    assert_listed(gpuci.read_determinants(path, norb=6, nelec=(2, 0)), [3, 5], [0, 0])
    paired = gpuci.read_determinants(path, norb=6, nelec=NELEC, beta=save("000001", "beta"))
    assert_listed(paired, [3, 5], [1, 1])
    with pytest.raises(gpuci.InputError, match="beta="):
        gpuci.read_determinants(path, norb=6, nelec=(2, 3))


def test_doubtful_bit_order_is_asked_for(save):
    path = save("110000\n101000\n")
    with pytest.raises(gpuci.InputError, match=r"bit order is ambiguous.*bit_order="):
        gpuci.read_determinants(path, norb=6)
    for order, expected in (("left", [3, 5]), ("right", [48, 40])):
        dets = gpuci.read_determinants(path, norb=6, bit_order=order)
        assert dets.alpha_strings[:, 0].tolist() == expected


@pytest.mark.parametrize("pattern", ["{} | {}", "[{}], [{}]"])
def test_occupation_numbers_are_bits(save, pattern):
    path = save(each(lambda c, *pair: pattern.format(*(" ".join(f"{x:06b}"[::-1]) for x in pair))))
    with pytest.raises(gpuci.InputError, match="bit order is ambiguous"):
        gpuci.read_determinants(path, norb=NORB)
    assert_listed(gpuci.read_determinants(path, norb=NORB, bit_order="left"))


AMBIGUOUS = [
    ("000011000011\n", {"qiskit": (3, 3), "sbd-interleaved": (9, 9)}),
    ("1 2 | 1 3\n", {"occupations": (6, 10), "occupations-from-1": (3, 5)}),
]


@pytest.mark.parametrize(("content", "readings"), AMBIGUOUS)
def test_doubtful_format_is_asked_for(save, content, readings):
    for name, (alpha, beta) in readings.items():
        with pytest.raises(gpuci.InputError, match=f"ambiguous.*format='{name}'"):
            gpuci.read_determinants(save(content), norb=6, nelec=(2, 2))
        assert_listed(gpuci.read_determinants(save(content), norb=6, format=name), [alpha], [beta])


def test_wrong_electron_counts_are_dropped_on_request(save):
    path = save("0.5 2 2 0 0 0 0\n" + TEXTS["dice"])
    for options in ({}, {"nelec": NELEC}):
        with pytest.raises(gpuci.InputError, match=r"mixed electron.*line 1.*drop_invalid=True"):
            gpuci.read_determinants(path, **options)
    with pytest.warns(UserWarning, match="dropped 1 of 5"):
        wfn = gpuci.read_wavefunction(path, nelec=NELEC, drop_invalid=True)
    assert_listed(wfn.determinants)
    assert wfn.vectors.tolist() == [VECTOR]


def test_naming_the_electrons_filters_samples(save):
    path = save(TEXTS["qiskit counts"].replace("{", '{"111111000000": 1,'))
    with pytest.warns(UserWarning, match="dropped 1 of 5"):
        assert_listed(gpuci.read_determinants(path, nelec=NELEC))
    with pytest.raises(gpuci.InputError, match="1 of 5"):
        gpuci.read_determinants(path, nelec=NELEC, drop_invalid=False)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("0022\n0202\n", {"bit_order": "right"}, "dice always has orbital 0 on the left"),
        ("3 3\n5 12\n", {"bit_order": "left"}, "integers always has orbital 0 on the right"),
        ("0011 0101\n", {"format": "sbd"}, "one bit string a line"),
        ("0011 0101\n", {"format": "sbd-interleaved"}, "one bit string a line"),
    ],
)
def test_an_option_that_the_file_contradicts_is_not_ignored(save, text, options, cause):
    assert gpuci.read_determinants(save(text), norb=4).nelec == (2, 2)
    with pytest.raises(gpuci.InputError, match=cause):
        gpuci.read_determinants(save(text), norb=4, **options)


def test_a_checkpoint_is_named():
    with pytest.raises(gpuci.InputError, match="this is a checkpoint"):
        gpuci.read_wavefunction(ROOT / "tests/data/checkpoint_solve_version_1.npz")


def test_duplicates(save):
    path = save(TEXTS["dice"] * 2)
    with pytest.raises(gpuci.InputError, match=r"line 1 and line 5.*unique=True"):
        gpuci.read_determinants(path)
    assert_listed(gpuci.read_determinants(path, unique=True))


def lying_npz(shape):
    header, stream = io.BytesIO(), io.BytesIO()
    fields = {"descr": "<u8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("alpha.npy", header.getvalue() + bytes(8))
    return stream.getvalue()


GOOD = {"alpha": ALPHA, "beta": BETA, "norb": NORB}
REFUSALS = {
    "empty": ("\n", "empty"),
    "prose": ("hello there\n", "line 1 .*known format"),
    "integrals": (" &FCI NORB=2\n", "FCIDUMP"),
    "dice cut short": (TEXTS["dice"][:-4], "line 4 .*cut short"),
    "dice letter": (TEXTS["dice"].replace("a b a", "a x a"), "line 2 "),
    "dice NaN": (TEXTS["dice"].replace("-0.1", "nan"), "line 4: 'nan'"),
    "dice binary cut short": (DICE_BINARY[:-1], "cut short"),
    "macis cut short": (TEXTS["macis"].rsplit("-", 1)[0], "cut short"),
    "quantum package cut short": (TEXTS["quantum package"][:-67], "cut short"),
    "JSON cut short": (TEXTS["qiskit counts"][:-3], "cut short"),
    "JSON without end": ("[" * 10**5, "JSON"),
    "other orbitals": ("0.5 2 a 0\n", "3 orbitals"),
    "other width": ("00011\n", "5 bits"),
    "spreadsheet error": ("3\n#N/A\n5\n", "line 2 "),
    "orbital twice": ("0 0 | 1\n", "twice"),
    "gzip without end": (gzip.compress(b"\n" * 2**20) * 4000, "limit"),
    "npz cut short": (npz(**GOOD)[:-30], "damaged"),
    "npz lacks beta": (npz(alpha=ALPHA, norb=6), "lacks beta"),
    "npz floats": (npz(**GOOD | {"alpha": np.array(ALPHA, float)}), "floats"),
    "npz pickle": (npz(**GOOD | {"alpha": np.array(ALPHA, object)}), "pickled"),
    "npz lengths": (npz(**GOOD | {"beta": BETA[1:]}), "4 strings but beta has 3"),
    "npz high bit": (npz(**GOOD | {"beta": [64] * 4}), "above the last orbital"),
    "npz norb": (npz(**GOOD | {"norb": [6, 6]}), "one integer"),
    "npz vectors": (npz(**GOOD, vectors=[1.0]), "vectors must have shape"),
    "npz from the future": (npz(**GOOD, format_version=2), "newer gpuci"),
    "npz lying header": (lying_npz((2**50,)), "claims the shape"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusal_names_file_and_cause(save, name):
    content, cause = REFUSALS[name]
    with pytest.raises(gpuci.InputError, match=f"list: .*{cause}"):
        gpuci.read_determinants(save(content), norb=NORB)


def test_npz_that_expands_without_end(tmp_path):
    np.savez_compressed(tmp_path / "bomb.npz", alpha=np.zeros(3 << 20, np.uint64))
    with pytest.raises(gpuci.TooLargeError, match="limit"):
        gpuci.read_determinants(tmp_path / "bomb.npz")


def test_small_npz_that_names_a_huge_list(save, monkeypatch):
    monkeypatch.setattr("gpuci.runtime.memory.available_memory", lambda: 10**9)
    column = np.zeros(10**6, np.uint8)
    with pytest.raises(gpuci.TooLargeError, match="32767 orbitals"):
        gpuci.read_determinants(save(npz(alpha=column, beta=column, norb=32767)))


def test_list_without_coefficients_is_no_wavefunction(save):
    with pytest.raises(gpuci.InputError, match="no coefficients"):
        gpuci.read_wavefunction(save(npz(**GOOD)))


@pytest.mark.parametrize(
    "dets",
    [random_list(129, (2, 1), 30), random_list(5, (2, 0), 0), gpuci.fci_space(4, (2, 1))],
    ids=["three words", "empty", "product"],
)
def test_npz_round_trip(tmp_path, dets):
    vectors = np.arange(2 * len(dets)).reshape(2, -1) * 1j
    gpuci.write_determinants(tmp_path / "dets", dets, vectors=vectors)
    wfn = gpuci.read_wavefunction(tmp_path / "dets")
    assert type(wfn.determinants) is type(dets)
    np.testing.assert_array_equal(wfn.vectors, vectors)
    with np.load(tmp_path / "dets") as arrays:
        assert arrays["format_version"] == 1
        for name in ("alpha", "beta", "norb"):
            np.testing.assert_array_equal(getattr(wfn.determinants, name), getattr(dets, name))
            np.testing.assert_array_equal(arrays[name], getattr(dets, name))


def test_list_beside_a_sparse_matrix(save):
    scipy.sparse.save_npz(stream := io.BytesIO(), scipy.sparse.eye_array(4, format="csr"))
    matrix = dict(np.load(io.BytesIO(stream.getvalue())))
    assert_listed(gpuci.read_determinants(save(npz(**matrix, **GOOD))))
