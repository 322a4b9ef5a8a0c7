"""The files in deploy/ still fit the commands that they call. Nothing is started."""

import runpy
import shlex
import subprocess
import tomllib
from pathlib import Path
from string import Template

import pytest
import yaml
from dask.utils import parse_timedelta
from distributed.cli import dask_scheduler, dask_worker

from bigemu.cli import build_parser
from bigemu.cli.running import BAD_INPUT, TURNED_DOWN

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
SCRIPTS = ["slurm/fit.sbatch", "slurm/adaptive.sbatch", "slurm/gpu.sbatch", "pbs/fit.pbs"]
WHOLE_CLUSTER = ["bigemu fit", "dask scheduler", "dask worker"]
COMMANDS = {
    "slurm/fit.sbatch": WHOLE_CLUSTER,
    "slurm/adaptive.sbatch": ["bigemu fit"],
    "slurm/gpu.sbatch": ["bigemu fit"],
    "slurm/update.scrontab": ["bigemu update"],
    "pbs/fit.pbs": WHOLE_CLUSTER,
    "kubernetes/fit.yaml": WHOLE_CLUSTER,
    "kubernetes/update.yaml": ["bigemu update"],
    "systemd/bigemu-update.service": ["bigemu update"],
}
# What the variables that must hold a number or a size stand for.
VALUES = {"SLURM_CPUS_PER_TASK": "16", "THREADS": "16", "WORKER_MEMORY": "24GB"}


def manifest(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def pods(name):
    spec = manifest(name)["spec"]
    if "jobTemplate" in spec:
        return [spec["jobTemplate"]["spec"]["template"]["spec"]]
    cluster = spec["cluster"]["spec"]
    return [part["spec"] for part in (spec["job"], cluster["worker"], cluster["scheduler"])]


# Under `set -u`, bash before 4.4 takes the plain form of an empty array for an unset variable.
OPTIONS = "${OPTIONS[@]+${OPTIONS[@]}}"


def command_lines(name):
    if name.endswith(".yaml"):
        yield from (each["command"] for pod in pods(name) for each in pod["containers"])
        return
    text = Template((DEPLOY / name).read_text()).safe_substitute(VALUES)
    text = text.replace("\\\n", " ").replace("python adaptive.py", "bigemu fit")
    for line in text.splitlines():
        words = [w for w in shlex.split(line, comments=True) if w not in ("&", OPTIONS)]
        for at, word in enumerate(words):
            program = word.rpartition("/")[2]
            if program in ("bigemu", "dask") and not line.startswith("Description="):
                yield [program, *words[at + 1 :]]


def parse(program, *words):
    if program == "bigemu":
        return vars(build_parser().parse_args(words))
    command = {"scheduler": dask_scheduler.main, "worker": dask_worker.main}[words[0]]
    found = command.make_context(words[0], list(words[1:])).params
    # Dask lets options that it does not know through, as arguments for preload scripts.
    assert not found["preload_argv"]
    assert not (found.get("scheduler") or "").startswith("-")
    return found


@pytest.mark.parametrize("name", COMMANDS)
def test_command_lines_parse(name):
    lines = list(command_lines(name))
    assert sorted(" ".join(line[:2]) for line in lines) == COMMANDS[name]
    for line in lines:
        parse(*line)


@pytest.mark.parametrize("name", SCRIPTS)
def test_scripts_are_valid_bash(name):
    subprocess.run(["bash", "-n", DEPLOY / name], check=True, timeout=10)


def test_the_gpu_job_trains_on_its_gpu_with_a_checkpoint_and_no_cluster():
    [line] = command_lines("slurm/gpu.sbatch")
    flags = parse(*line)
    assert (flags["device"], flags["no_checkpoint"]) == ("cuda", False)
    assert flags["scheduler"] is flags["workers"] is None


def test_adaptive_workers_retire_before_their_jobs_end():
    settings = runpy.run_path(str(DEPLOY / "slurm/adaptive.py"))
    hours, minutes, seconds = map(int, settings["WALLTIME"].split(":"))
    longest = parse_timedelta(settings["LIFETIME"]) + parse_timedelta(settings["STAGGER"])
    assert longest < 3600 * hours + 60 * minutes + seconds


def test_dask_job_is_wired_together():
    job = manifest("kubernetes/fit.yaml")
    assert (job["apiVersion"], job["kind"]) == ("kubernetes.dask.org/v1", "DaskJob")
    client, worker, scheduler = pods("kubernetes/fit.yaml")
    assert client["restartPolicy"] == "Never"
    assert "restartPolicy" not in worker | scheduler  # they become Deployments
    assert len({pod["containers"][0]["image"] for pod in (client, worker, scheduler)}) == 1
    assert client["volumes"] == worker["volumes"]
    assert client["containers"][0]["volumeMounts"] == worker["containers"][0]["volumeMounts"]
    service = job["spec"]["cluster"]["spec"]["scheduler"]["service"]
    assert service["selector"]["dask.org/cluster-name"] == job["metadata"]["name"]
    ports = {port["name"] for port in scheduler["containers"][0]["ports"]}
    assert {port["targetPort"] for port in service["ports"]} == ports


def test_cron_job_fails_a_turned_down_update_without_retrying():
    cron = manifest("kubernetes/update.yaml")
    assert (cron["apiVersion"], cron["kind"]) == ("batch/v1", "CronJob")
    assert cron["spec"]["concurrencyPolicy"] == "Forbid"
    [pod] = pods("kubernetes/update.yaml")
    assert pod["restartPolicy"] == "Never"
    [rule] = cron["spec"]["jobTemplate"]["spec"]["podFailurePolicy"]["rules"]
    assert rule["action"] == "FailJob"
    assert rule["onExitCodes"] == {
        "containerName": pod["containers"][0]["name"],
        "operator": "In",
        "values": [BAD_INPUT, TURNED_DOWN],
    }


def test_image_is_given_what_the_package_is_built_from():
    lines = (DEPLOY / "docker/Dockerfile").read_text().splitlines()
    copies = [line.split() for line in lines if line.startswith("COPY") and "--from" not in line]
    copied = {source for words in copies for source in words[1:-1]}
    ignore = (DEPLOY / "docker/Dockerfile.dockerignore").read_text().splitlines()
    assert copied == {line[1:] for line in ignore if line.startswith("!")}
    assert all((ROOT / source).exists() for source in copied)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert {"pyproject.toml", "bigemu", project["readme"]} <= copied
    [extras] = [line.partition("=")[2] for line in lines if line.startswith("ARG EXTRAS=")]
    assert set(extras.split(",")) <= set(project["optional-dependencies"])
