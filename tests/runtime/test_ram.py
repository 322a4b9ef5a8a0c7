import psutil
import pytest

from bigemu.runtime.ram import memory_limit

JOB = "system.slice/slurmstepd.scope/job_7"


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("\n", {"memory.max": "300000000\n"}, 3e8),
        ("0::/", {"memory.max": "300000000\n"}, 3e8),
        (
            f"0::/{JOB}/step_0/task_0",
            {f"{JOB}/step_0/task_0/memory.max": "max\n", f"{JOB}/memory.max": "200000000\n"},
            2e8,
        ),
        (f"0::/{JOB}", {f"{JOB}/memory.max": "300000000", f"{JOB}/memory.high": "100000000"}, 1e8),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": "400000000",
                "memory/slurm/job_7/step_0/memory.limit_in_bytes": "9223372036854771712",
                "memory/other/memory.limit_in_bytes": "1000",
            },
            4e8,
        ),
        ("0::/mine", {"theirs/memory.max": "1000", "mine/memory.low": "1000"}, None),
    ],
)
def test_the_limit_is_the_least_of_the_groups_above_this_process(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {**files, "proc/self/cgroup": groups}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory_limit(tmp_path) == (expected or psutil.virtual_memory().total)


def test_without_control_groups_it_is_the_machines(tmp_path):
    assert memory_limit(tmp_path) == psutil.virtual_memory().total
