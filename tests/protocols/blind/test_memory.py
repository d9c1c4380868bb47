"""The limit that a unit or a container sets, in the files of a made-up Linux."""

from types import SimpleNamespace

import psutil
import pytest

from flwr_vertical_gmm.protocols.blind import memory

FREE, UNLIMITED = 10**10, 9223372036854771712
V2 = "30 24 0:26 {top} {root}/v2 rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "40 36 0:36 {top} {root}/v1 rw,relatime - cgroup cgroup rw,memory\n"
OTHERS = "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n37 36 0:33 / /cpu rw - cgroup cgroup rw,cpu\n"
UNIT = "/system.slice/vgmm-node.service"
MACHINES = {
    "a unit": (
        f"0::{UNIT}",
        "/",
        {f"v2{UNIT}/memory.max": 4000, "v2/system.slice/memory.max": "max"},
    ),
    "its slice": (
        f"0::{UNIT}",
        "/",
        {f"v2{UNIT}/memory.max": 9000, "v2/system.slice/memory.max": 4000},
    ),
    "a container": ("0::/", "/", {"v2/memory.max": 4000}),
    "a unit in version 1": (
        f"5:cpu,cpuacct:/\n4:memory:{UNIT}\n0::{UNIT}",
        "/",
        {f"v1{UNIT}/memory.limit_in_bytes": 4000, "v1/memory.limit_in_bytes": UNLIMITED},
    ),
    "a container in version 1": (
        "4:memory:/docker/a:b",
        "/docker/a:b",
        {"v1/memory.limit_in_bytes": 4000},
    ),
    "a unit in such a container": (
        rf"4:memory:/machine\x2da{UNIT}",
        r"/machine\134x2da",
        {f"v1{UNIT}/memory.limit_in_bytes": 4000, "v1/memory.limit_in_bytes": 9000},
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_THIS_PROCESS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=FREE))

    def make(groups, top, limits):
        mounts = (OTHERS + V1 + V2).format(top=top, root=tmp_path)
        for name, content in {"cgroup": f"{groups}\n", "mountinfo": mounts, **limits}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(content))

    return make


@pytest.mark.parametrize("name", MACHINES)
def test_the_lowest_limit_above_the_process_counts(machine, name):
    machine(*MACHINES[name])
    assert memory.memory_available() == 4000


def test_without_a_limit_of_its_own_it_has_what_is_free(machine):
    assert memory.memory_available() == FREE
    machine(f"0::{UNIT}", "/", {f"v2{UNIT}/memory.max": "max", "v2/user.slice/memory.max": 4000})
    assert memory.memory_available() == FREE
