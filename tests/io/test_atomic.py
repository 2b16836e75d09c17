import errno
import os
import signal
import stat
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from deepadmm.io.atomic import atomic_write, check_output

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")


def write(path, text, failure=None):
    with atomic_write(path) as temporary:
        temporary.write_text(text)
        temporary.chmod(0o600)
        if failure:
            raise failure


def test_output_appears_only_at_the_end(tmp_path):
    path = tmp_path / "new" / ("long" * 60 + ".png")
    with atomic_write(path) as temporary:
        temporary.write_text("whole")
        assert (temporary.parent, temporary.name[0]) == (path.parent, ".")
        assert not list(path.parent.glob("*.png"))
    assert list(path.parent.iterdir()) == [path]
    assert path.read_text() == "whole"


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError("9 requested and 4 written")])
def test_failure_keeps_the_old_file(tmp_path, failure):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(type(failure)):
        write(path, "half", failure)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_full_disk_names_the_output(tmp_path):
    with pytest.raises(OSError, match="No space") as caught:
        write(tmp_path / "out.txt", "half", OSError(errno.ENOSPC, "No space left on device"))
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(tmp_path / "out.txt"))


def test_error_about_another_file_keeps_its_name(tmp_path):
    with pytest.raises(FileNotFoundError, match="font"), atomic_write(tmp_path / "out.txt"):
        (tmp_path / "font").read_bytes()


@posix_only
def test_permissions_are_normal_and_links_survive(tmp_path):
    ordinary, new, link = tmp_path / "ordinary", tmp_path / "new", tmp_path / "link"
    ordinary.write_text("")
    write(new, "first")
    assert new.stat().st_mode == ordinary.stat().st_mode
    new.chmod(0o640)
    link.symlink_to(new)
    write(link, "second")
    assert (new.read_text(), stat.S_IMODE(new.stat().st_mode)) == ("second", 0o640)


@posix_only
def test_pipe_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="a pipe"):
        write(tmp_path / "pipe", "text")


def test_check_output(tmp_path):
    source, alias = tmp_path / "in.png", tmp_path / "alias.png"
    source.write_text("")
    alias.hardlink_to(source)
    check_output(tmp_path / "a" / "b.png", inputs=[source])
    check_output(source, inputs=[source], force=True)
    with pytest.raises(ValueError, match="is an input"):
        check_output(alias, inputs=[tmp_path / "absent", source])
    with pytest.raises(ValueError, match=r"already exists.*--force"):
        check_output(source)
    with pytest.raises(ValueError, match="is not a folder"):
        check_output(source / "out.png")
    assert not (tmp_path / "a").exists()


# It loads the two modules without the package, whose import of PyTorch would take seconds.
WRITER = """
import sys, types
sys.modules["deepadmm"] = package = types.ModuleType("deepadmm")
package.__path__ = [sys.argv[1]]
from deepadmm.io.atomic import atomic_write
with atomic_write(sys.argv[2]) as temporary:
    temporary.write_text("theirs")
    print(flush=True)
    sys.stdin.readline()
"""


@contextmanager
def writer_in_progress(path):
    command = [sys.executable, "-c", WRITER, Path(__file__).parents[2] / "deepadmm", path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        yield process


@posix_only
def test_sigterm_removes_the_partial_file_and_still_ends_the_process(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with writer_in_progress(path) as process:
        process.terminate()
        assert process.wait(60) == -signal.SIGTERM
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


@pytest.mark.parametrize("name", ["out.txt", "other.txt"])
def test_the_next_write_removes_what_sigkill_left(name, tmp_path):
    mine = tmp_path / ".partial-notes.tmp"
    mine.write_text("")
    with writer_in_progress(tmp_path / "out.txt") as process:
        process.kill()
    assert len(list(tmp_path.glob("*.tmp"))) == 2
    assert not list(tmp_path.glob("*.txt"))
    write(tmp_path / name, "whole")
    assert set(tmp_path.iterdir()) == {mine, tmp_path / name}


def test_a_live_writer_keeps_its_partial_file(tmp_path):
    path = tmp_path / "out.txt"
    with writer_in_progress(path) as process, atomic_write(tmp_path / "outer.txt") as outer:
        outer.write_text("outer")
        write(path, "ours")
        process.communicate(b"\n", timeout=60)
    assert process.returncode == 0
    texts = {each.name: each.read_text() for each in tmp_path.iterdir()}
    assert texts == {"out.txt": "theirs", "outer.txt": "outer"}


@pytest.mark.parametrize("handler", [signal.SIG_DFL, signal.SIG_IGN, print])
def test_the_programs_own_signal_handler_is_kept(handler, tmp_path):
    before = signal.signal(signal.SIGTERM, handler)
    try:
        with atomic_write(tmp_path / "out.txt"):
            assert (signal.getsignal(signal.SIGTERM) is handler) == (handler is not signal.SIG_DFL)
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_drive_without_locks_can_be_written(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    with atomic_write(tmp_path / "a.txt") as first:
        first.write_text("first")
        write(tmp_path / "b.txt", "second")
    assert sorted(each.read_text() for each in tmp_path.iterdir()) == ["first", "second"]
