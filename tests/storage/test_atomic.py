"""A failed write leaves the earlier file whole."""

import errno
import os

import pytest
from support.commands import N2, report_of
from support.problems import random_integrals

import gpuci
from gpuci.storage.atomic import atomic_write, remove_drafts

WRITERS = {
    "integrals": lambda path: gpuci.write_fcidump(path, random_integrals(6, (1, 1))[0]),
    "determinants": lambda path: gpuci.write_determinants(path, gpuci.fci_space(8, (4, 4))),
}


@pytest.mark.parametrize("name", WRITERS)
def test_no_room_to_write(tmp_path, name):
    import resource

    (path := tmp_path / "file").write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(gpuci.InputError, match=r"cannot write .*file"):
            WRITERS[name](path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_text() == "earlier"
    assert os.listdir(tmp_path) == ["file"]


def test_interrupt(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "file") as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == []


def test_only_the_drafts_of_dead_writers_are_removed(tmp_path):
    with atomic_write(path := tmp_path / "H.npz") as stream:
        stream.write(b"whole")
        (draft,) = tmp_path.iterdir()
        remove_drafts(path)
    assert path.read_text() == "whole"
    draft.write_text("half")
    (copy := draft.with_suffix(".npz")).write_text("the user's copy")
    report_of("build", N2, "--space", "cisd", "-o", tmp_path / "other.npz")
    assert draft.exists()
    report_of("build", N2, "--space", "cisd", "-o", path)
    assert (draft.exists(), copy.exists()) == (False, True)


def test_a_file_system_without_locks_or_modes(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr("os.chmod", unsupported)
    (path := tmp_path / "file").write_text("earlier")
    with atomic_write(path) as stream:
        stream.write(b"later")
        (draft,) = tmp_path.glob(".*")
    draft.write_text("half")
    remove_drafts(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["later"]


def test_links_and_permissions_survive(tmp_path):
    (target := tmp_path / "target").write_text("earlier")
    target.chmod(0o600)
    (link := tmp_path / "link").symlink_to(target)
    with atomic_write(link) as stream:
        stream.write(b"later")
    assert (link.is_symlink(), target.read_text()) == (True, "later")
    assert target.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", WRITERS)
def test_folder_in_place_of_a_file(tmp_path, name):
    for path in (tmp_path, tmp_path / "absent" / "file"):
        with pytest.raises(gpuci.InputError, match="cannot write"):
            WRITERS[name](path)
