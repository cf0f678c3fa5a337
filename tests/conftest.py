import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import platform
import shutil
import subprocess
import tempfile
from importlib.util import find_spec

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

HAVE_DOLFINX = find_spec("dolfinx") is not None
PLATFORM = f"{platform.system()} {platform.machine()}"


def can_install_dolfinx(root):
    if platform.system() in ("Linux", "Darwin") and any(map(shutil.which, ("micromamba", "mamba", "conda"))):
        return True
    is_wheels = PLATFORM == "Linux x86_64"
    return is_wheels and not subprocess.check_output(["bash", root / "scripts/wheel-obstacle.sh"])


def pytest_configure(config):
    if not HAVE_DOLFINX and can_install_dolfinx(config.rootpath):
        raise pytest.UsageError("DOLFINx installs on this machine but is missing. Run `make setup`.")
    if not hasattr(config, "workerinput"):  # The workers inherit it.
        cache = tempfile.TemporaryDirectory(prefix="bsfem-tests-")
        os.environ["XDG_CACHE_HOME"] = cache.name
        config.add_cleanup(cache.cleanup)


def pytest_runtest_setup(item):
    if item.get_closest_marker("dolfinx") and not HAVE_DOLFINX:
        pytest.skip("no DOLFINx")


def pytest_terminal_summary(terminalreporter):
    if not HAVE_DOLFINX:
        terminalreporter.write_sep(
            "!", f"NO DOLFINx ON {PLATFORM}: THE SOLVER WAS NOT TESTED", red=True, bold=True
        )


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
