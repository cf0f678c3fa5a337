"""Running bsfem as a user does."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

from bsfem.cli import execute

ROOT = Path(__file__).parents[1]
SEARCH_PATH = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
BSFEM = [sys.executable, "-m", "bsfem"]


def environment(**extra):
    return os.environ | {"PATH": SEARCH_PATH} | extra


def mpirun(ranks):
    return [shutil.which("mpirun", path=SEARCH_PATH), "-n", str(ranks)] if ranks > 1 else []


def launch(*command, ranks=1, timeout=180, **variables):
    """A process of its own. The time-out turns a hang into a failure."""
    return subprocess.run(
        [*mpirun(ranks), *map(str, command)],
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
        env=environment(**variables),
        stdin=subprocess.DEVNULL,
    )


def start(*command, ranks=1, **variables):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [*mpirun(ranks), *map(str, command)],
        env=environment(**variables),
        encoding="utf-8",
        start_new_session=True,
        **pipes,
    )


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def kill(process):
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()


def launch_json(*arguments, ranks=1, **variables):
    done = launch(*BSFEM, *arguments, "--json", ranks=ranks, **variables)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def call(*arguments, status=0):
    """The command line inside this process, which is quicker. Returns the text, or the JSON as data."""
    output = io.StringIO()
    assert execute(list(map(str, arguments)), output) == status
    return json.loads(output.getvalue()) if "--json" in arguments else output.getvalue()


def save(case, name="case.toml"):
    Path(name).write_text(case.to_toml(), encoding="utf-8")
    return name
