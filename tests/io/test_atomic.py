import errno
import os
import stat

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
        assert (temporary.parent, temporary.suffix, temporary.name[0]) == (path.parent, ".png", ".")
        assert not path.exists()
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
