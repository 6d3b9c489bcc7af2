"""The limits that a container or a job puts on memory, on a made-up /proc and /sys."""

import os
import sys

import pytest

from pyrocopula import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has cgroups")

RESIDENT, LIMIT = 100 * 2**20, 200 * 2**20
UNLIMITED_V1 = 2**63 - 4096
V1 = "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/job/step\n"
V2 = "0::/job/step\n"


@pytest.fixture
def system(tmp_path, monkeypatch):
    def make(groups, limits):
        pages = RESIDENT // os.sysconf("SC_PAGE_SIZE")
        files = {"proc/self/statm": f"{pages} {pages} 0", "proc/self/cgroup": groups}
        files |= {f"sys/fs/cgroup/{path}": f"{limit}\n" for path, limit in limits.items()}
        for path, text in files.items():
            (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / path).write_text(text)

    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    return make


LIMITED = {
    "v2": (V2, {"job/step/memory.max": LIMIT, "job/memory.max": 2 * LIMIT}),
    "v2 parent": (V2, {"job/step/memory.max": "max", "job/memory.max": LIMIT}),
    "v2 container": ("0::/\n", {"memory.max": LIMIT}),
    "v1": (V1, {"memory/job/step/memory.limit_in_bytes": LIMIT}),
    "v1 parent": (
        V1,
        {
            "memory/job/step/memory.limit_in_bytes": UNLIMITED_V1,
            "memory/job/memory.limit_in_bytes": LIMIT,
        },
    ),
    "v1 container": (V1, {"memory/memory.limit_in_bytes": LIMIT}),
    "v1 shared mount": ("3:cpu,memory:/a:b\n", {"cpu,memory/a:b/memory.limit_in_bytes": LIMIT}),
}


@pytest.mark.parametrize("case", LIMITED)
def test_a_fit_must_fit_under_the_tightest_limit_of_its_groups(system, case):
    system(*LIMITED[case])
    memory.check_room(90_000, 2)  # 98 MB
    with pytest.raises(ValueError, match=r"limited to 0\.1 GB more"):
        memory.check_room(110_000, 2)


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        (V2, {"job/step/memory.max": "max", "job/sibling/memory.max": LIMIT}),
        (V1, {"memory/other/memory.limit_in_bytes": LIMIT}),
        (V1, {"memory/job/step/memory.limit_in_bytes": UNLIMITED_V1}),
        ("not a list of groups", {"memory.max": LIMIT}),
    ],
)
def test_no_other_groups_limit_counts(system, groups, limits):
    system(groups, limits)
    memory.check_room(110_000, 2)
