"""What all commands share: help, statuses, streams, signals and safe printing."""

import os
import re
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from bigemu import text
from bigemu.cli import COMMANDS, build_parser
from bigemu.cli.commands import info
from bigemu.cli.printing import as_json
from bigemu.errors import InputError, RunError

BIGEMU = [sys.executable, "-m", "bigemu"]
FIT = "fit runs.csv -o m.zarr --inputs a,b --outputs y --kernel gaussian"


def test_help_imports_nothing_heavy():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", *BIGEMU[1:], "--help"], capture_output=True, text=True
    )
    assert ran.returncode == 0
    assert all(name in ran.stdout for name in COMMANDS)
    imported = set(re.findall(r"\| +(\w+)", ran.stderr))
    assert "argparse" in imported
    assert not imported & {"numpy", "dask", "zarr", "fsspec", "pandas", "sklearn", "scipy"}


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_examples_in_the_help_parse(cli, command):
    examples = cli(f"{command} --help").out.partition("examples:")[2].replace("\\\n", "")
    lines = re.findall(r"^  bigemu (.*)", examples, re.M)
    assert lines
    for line in lines:
        words = shlex.split(line if command else line.split("   ")[0], comments=True)
        assert build_parser().parse_args(words).command == words[0]


@pytest.mark.parametrize("command", ["validate", "update"])
def test_flags_may_come_between_the_model_and_the_data(cli, command):
    for rest, data in [("a.csv b.csv -q", ["a.csv", "b.csv"]), ("-- -a.csv", ["-a.csv"])]:
        args = build_parser().parse_args(f"{command} m.zarr --workers 2 --json {rest}".split())
        assert (args.model, args.data, args.workers, args.json) == ("m.zarr", data, 2, True)
    assert "Did you mean --workers?" in cli(f"{command} m.zarr --worker 2 a.csv", status=2).err


def test_no_command_shows_the_help(cli):
    assert "examples:" in cli("", status=2).err


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (InputError("Bad."), 2, "Bad."),
        (RunError("Lost."), 1, "Lost."),
        (OSError(28, "No space left on device"), 1, "No space"),
        (MemoryError(), 1, "--dry-run"),
        (ZeroDivisionError("oops"), 1, "BIGEMU_TRACEBACK"),
        (KeyboardInterrupt(), 130, "Interrupted"),
        (RunError("At s3://me:hunter22@bucket/x?sig=abc"), 1, "At s3://bucket/x"),
    ],
)
def test_an_error_is_one_line_and_one_object(cli, monkeypatch, error, status, words):
    def fail(args):
        raise error

    monkeypatch.setattr(info, "run", fail)
    ran = cli("info x --json", status=status)
    assert ran.facts["exit_status"] == status
    assert words in ran.facts["error"]
    assert ran.err == f"error: {ran.facts['error']}\n"


def test_a_usage_error_is_json_too_and_repeats_no_secret(cli):
    for flag in ("--storage-option=secret=hunter22", "--storage-options hunter22"):
        ran = cli(f"info x --json {flag}", status=2)
        assert "--storage-option" in ran.facts["error"]
        assert "hunter22" not in ran.out + ran.err


def test_json_holds_no_nan():
    facts = {"a": np.array([1.0, np.nan]), "b": (np.float32("inf"), np.int64(2), np.True_)}
    assert as_json(facts) == '{"a": [1.0, null], "b": [null, 2, true]}'


def test_names_cannot_act_on_a_terminal(cli, runs):
    table = runs(120).rename(columns={"a": "a\x1b[2J", "y": "y\x07\r\nerror\u202e"})
    table.iloc[0, 0] = np.nan
    table.to_parquet("d.parquet")
    names = "--inputs", f"{table.columns[0]},b", "--outputs", table.columns[2]
    for ran in (
        cli("info d.parquet"),
        cli("fit d.parquet -o m.zarr --kernel gaussian", *names),
        cli("info m.zarr"),
        cli("validate m.zarr d.parquet"),
    ):
        assert all(line.isprintable() for line in (ran.out + ran.err).split("\n"))
        assert r"y\x07\r\nerror\u202e" in ran.out


def test_tables_align_wide_characters_and_numbers():
    lines = text.table(["name", "value"], [["温度", 1234567], ["t", 0.012345], ["u", None]])
    assert lines == ["name      value", "温度  1,234,567", "t        0.0123", "u             -"]


def test_figures():
    assert [*map(text.figure, (999.7, 12345.6, 1e9, np.inf))] == ["1,000", "12,346", "1e+09", "inf"]
    assert [*map(text.size, (0, 999_600, 256e6))] == ["0 B", "1 MB", "256 MB"]
    assert [*map(text.duration, (0.01, 12.3, 600, 1e6))] == ["<0.1 s", "12 s", "10 min", "12 days"]


def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(cli, model, monkeypatch):
    log = cli(FIT).err
    assert "survey: 100 rows" in log
    assert "\r" not in log
    assert cli(FIT, "--quiet").err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    ran = cli(FIT, "--json")
    assert "\rsurvey: 100%" in ran.err
    assert ran.facts["n_rows"] == 100


def test_a_closed_pipe_is_quiet():
    read, write = os.pipe()
    os.close(read)
    ran = subprocess.run([*BIGEMU, "fit", "x", "--json"], stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert (ran.returncode, ran.stderr) == (141, b"")


@pytest.mark.parametrize(
    "number", [signal.SIGTERM, pytest.param(signal.SIGINT, marks=pytest.mark.slow)]
)
def test_a_signal_stops_a_fit_and_leaves_the_model(cli, model, runs, number):
    runs(1900).to_csv("runs.csv", index=False)
    with subprocess.Popen(
        [*BIGEMU, *FIT.split()[:-2]],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            assert any(line.startswith("tune") for line in iter(process.stderr.readline, ""))
            time.sleep(0.1)
            process.send_signal(number)
            status = process.wait(60)
        finally:
            process.kill()
        said = process.stderr.read()
    assert status == 128 + number, said
    progress = ("tune", "solve")  # which may come before the signal does
    (message,) = (line for line in said.splitlines() if not line.startswith(progress))
    assert "resumes from the checkpoint" in message
    assert cli("info m.zarr --json").facts["n_rows"] == 100
    assert os.listdir("m.zarr.checkpoint")


@pytest.mark.long
def test_a_signal_waits_for_a_local_cluster_that_is_starting(cli, model):
    line = [*BIGEMU, *FIT.split(), "--workers", "2"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None and len(psutil.Process(process.pid).children()) < 2:
                time.sleep(0.01)
            process.terminate()
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 143, said
    assert "Started a local cluster" in said
    assert "Traceback" not in said
