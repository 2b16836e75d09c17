"""The programs in the first release's manual still run, and their own assertions hold."""

from pathlib import Path

import pytest

PROGRAMS = sorted((Path(__file__).parent / "fixtures/manual").iterdir())


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
def test_a_released_program_runs(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(program.read_text(encoding="utf-8"), program, "exec"), {"__name__": "example"})
