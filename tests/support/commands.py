"""Run the command line, in this process or in another."""

import os
import subprocess
import sys

from click.testing import CliRunner

from undrift.cli import main

SHARED_MEMORY_MPI = {"MPIR_CVAR_CH4_NETMOD": "ucx", "UCX_TLS": "self,sm", "FI_PROVIDER": "shm"}
UNDRIFT = [sys.executable, "-m", "undrift"]


def cli(*arguments, status=0):
    """The output of `undrift ARGUMENTS`, which must end with `status` and without a traceback."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert "Traceback" not in result.output
    return result.output


def spawn(*command, status=0, env=None, **options):
    """The output of a process, which must end with `status`."""
    done = subprocess.run(
        list(map(str, command)),
        env=os.environ | SHARED_MEMORY_MPI | {"OPENBLAS_NUM_THREADS": "1"} | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=240,
        check=False,
        **options,
    )
    assert done.returncode == status, done.stdout
    return done.stdout
