"""Container limits, read from mock control groups."""

import pytest

from gpuci.runtime import memory


@pytest.mark.parametrize(
    ("membership", "folder", "names", "unlimited"),
    [
        ("0::/job/step\n", "", ("memory.max", "memory.current", "inactive_file"), "max"),
        (
            "5:cpu:/\n4:memory:/job/step\n",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
            "9223372036854771712",
        ),
    ],
)
def test_the_limit_of_a_parent_group_counts(
    tmp_path, monkeypatch, membership, folder, names, unlimited
):
    for group, limit in (("job/step", unlimited), ("job", "5000")):
        path = tmp_path / folder / group
        path.mkdir(parents=True, exist_ok=True)
        (path / names[0]).write_text(limit + "\n")
        (path / names[1]).write_text("3000\n")
        (path / "memory.stat").write_text(f"anon 7\n{names[2]} 400\n")
    (tmp_path / "membership").write_text(membership)
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "membership")
    assert memory.available_memory() == 5000 - 3000 + 400
