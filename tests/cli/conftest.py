import pytest

from deepadmm.cli import main


@pytest.fixture
def deepadmm(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder. Returns its status, output and lines of errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status, printed = main(line.split()), capsys.readouterr()
        return status, printed.out, printed.err.splitlines()

    return run
