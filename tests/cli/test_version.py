import subprocess
import sys
from pathlib import Path

import deepadmm


def test_the_version_is_printed_from_a_checkout_that_is_not_installed():
    program = "from deepadmm.cli import main; main(['--version'])"
    command = [sys.executable, "-S", "-c", program]  # -S hides every installed package
    root = Path(__file__).parents[2]
    printed = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True).stdout
    assert printed.startswith(f"deepadmm {deepadmm.__version__} (")
