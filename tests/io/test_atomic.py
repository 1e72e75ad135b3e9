import errno
import os

import pytest

from covreg_jax.errors import CovregError
from covreg_jax.util.atomic import check_writable, replacing


def test_the_new_file_appears_only_on_success(tmp_path):
    target = tmp_path / "fit.nc"
    with replacing(target) as temporary:
        temporary.write_text("new")
        assert temporary.suffix == ".nc"
        assert not target.exists()
    assert target.read_text() == "new"
    assert list(tmp_path.iterdir()) == [target]


def test_permissions_are_the_usual_ones_or_those_of_the_earlier_file(tmp_path):
    usual, target = tmp_path / "usual", tmp_path / "target"
    usual.touch()
    with replacing(target):
        pass
    assert target.stat().st_mode == usual.stat().st_mode
    target.chmod(0o600)
    with replacing(target):
        pass
    assert target.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("failure", "seen", "text"),
    [
        (OSError(errno.ENOSPC, "internals"), CovregError, "fit.nc: No space left"),
        (KeyboardInterrupt(), KeyboardInterrupt, None),
        (ValueError("a bug"), ValueError, "a bug"),
    ],
)
def test_a_failure_leaves_the_earlier_file_and_nothing_else(tmp_path, failure, seen, text):
    target = tmp_path / "fit.nc"
    target.write_text("old")
    with pytest.raises(seen, match=text), replacing(target) as temporary:
        temporary.write_text("half")
        raise failure
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_link_is_written_through(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    link.symlink_to(real)
    with replacing(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert real.read_text() == "new"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("nowhere/fit.nc", "does not exist"), (".", "is a folder"), ("x" * 300, "too long")],
)
def test_a_bad_path_is_found_beforehand(tmp_path, name, cause):
    with pytest.raises(CovregError, match=cause):
        check_writable(tmp_path / name)


def test_checking_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder_is_found_beforehand(tmp_path):
    tmp_path.chmod(0o500)
    with pytest.raises(CovregError, match="Permission denied"):
        check_writable(tmp_path / "fit.nc")
