import os
import pty
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from cases import small
from programs import BSFEM, SEARCH_PATH, call, environment, launch, mpirun, save

import bsfem
from bsfem.cli import commands
from bsfem.cli.arguments import parser

COMMANDS = parser()._subparsers._group_actions[0].choices


@pytest.mark.parametrize("name", COMMANDS)
def test_every_help_has_an_example_that_parses(name):
    example = COMMANDS[name].format_help().partition("example:")[2]
    assert parser().parse_args(shlex.split(example)[1:]).command == name
    assert callable(getattr(commands, name))


def test_help_imports_nothing_heavy():
    imports = launch(sys.executable, "-X", "importtime", "-m", "bsfem", "--help").stderr
    assert "argparse" in imports
    assert "numpy" not in imports


def test_the_analysis_commands():
    modes = call("stability", "brusselator-1", "--set", "delta=0.4", "--json")["modes"]
    assert (len(modes), modes[2]["growth"]) == (13, pytest.approx(0.1515266))
    options = ["brusselator-3", "--degree", 3, "--vary", "γ", "--between", 4, 6]
    (point,) = call("onset", *options, "--json")["points"]
    assert (point["kind"], point["a"]) == ("pitchfork", pytest.approx(0.001285889))
    assert [(b["symmetry"], b["stable"]) for b in point["branches"]] == [
        ("Y_3^0", False),
        ("Y_3^2", True),
        ("Y_3^3", False),
    ]
    assert r"\dot A_{3}" in call("onset", *options, "--equations", "latex")
    call(
        "curves",
        "brusselator-1",
        "--vary",
        "gamma",
        4.5,
        5,
        "--vary",
        "delta",
        0.5,
        0.6,
        "--degrees",
        0,
        "--out",
        ".",
    )
    assert Path("curves.csv").read_text().startswith("curve,l,kind,gamma,delta,frequency\n0,0,hopf,")


def test_cases_new_and_show():
    assert len(call("cases", "--json")["cases"]) == 17
    assert "Conserved totals: U + u + v" in call("show", "cdc42")
    call("new", "copy.toml", "--from", "cdc42")
    assert call("show", "copy.toml") == call("show", "cdc42")
    call("new", "copy.toml", status=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["show", "bruselator-1"], "Did you mean 'brusselator-1'"),
        (["show", "cdc42", "--set", "d"], "KEY=VALUE"),
        (["show", "cdc42", "--set", "d=1,5"], "decimal comma"),
        (["verify", "wave-pinning"], "ball-only"),
        (["onset", "cdc42", "--degree", "999", "--vary", "d", "--between", "1", "2"], "limit"),
        (["onset", "cdc42", "--degree", "1", "--vary", "d", "--between", "-1e1", "2"], "negative"),
        (["plot", "."], "holds no run"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    assert message in call(*arguments, "--json", status=2)["error"]


def test_without_dolfinx_run_names_the_three_ways():
    script = "import sys; sys.modules['dolfinx'] = None; from bsfem.cli import main; sys.exit(main())"
    done = launch(sys.executable, "-c", script, "run", "binding")
    assert done.returncode == 2
    assert all(way in done.stderr for way in ("pip", "conda", "Docker"))


@pytest.mark.dolfinx
def test_the_doctor_catches_a_foreign_mpirun(monkeypatch):
    fake = Path("mpirun").absolute()
    fake.write_text('#!/bin/sh\nshift 2\n"$@" && "$@"\n')
    fake.chmod(0o755)
    monkeypatch.setenv("PATH", f"{fake.parent}{os.pathsep}{SEARCH_PATH}")
    (failed,) = (check for check in call("doctor", "--json", status=1)["checks"] if not check["ok"])
    assert "separate serial runs" in failed["detail"]


@pytest.mark.dolfinx
def test_the_progress_bar_shows_on_a_terminal_and_not_in_a_log():
    command = [*mpirun(2), *BSFEM, "run", save(small({"gamma": 3, "time.end": 1})), "--overwrite"]
    terminal, device = pty.openpty()
    subprocess.run(
        command,
        stderr=device,
        stdout=subprocess.DEVNULL,
        stdin=subprocess.DEVNULL,
        env=environment(),
        check=True,
    )
    os.write(device, b"\n")
    assert b"left" in os.read(terminal, 10_000)
    assert "left" not in launch(*command).stderr


def test_show_keeps_a_coefficient_in_front_of_its_derivative():
    model = bsfem.Model(
        parameters={"z": 1}, bulk={"DD": {"diffusion": "z", "flux": 1}, "E": {"diffusion": "1 + z"}}
    )
    text = call("show", save(bsfem.Case(model)))
    assert "z*dDD/dn = 1" in text and "(z + 1)*dE/dn = 0" in text
