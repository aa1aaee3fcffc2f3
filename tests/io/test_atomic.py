import errno
import os
import subprocess
import sys

import pytest

from pcaet.io import atomic_path, check_output
from pcaet.runtime.checks import InputError


def write(path, failure=None):
    with atomic_path(path) as temporary:
        temporary.write_text("new")
        if failure:
            raise failure


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), InputError)],
)
def test_a_failed_write_leaves_only_the_old_file(tmp_path, failure, raised):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(raised):
        write(path, failure)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_a_new_file_has_ordinary_permissions(tmp_path):
    (tmp_path / "plain").touch()
    write(tmp_path / "out")
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and modes")
def test_replacing_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    write(link)
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (".", "is a folder"),
        ("missing/out.h5", "does not exist"),
        ("in.h5", "also an input"),
        ("alias.h5", "also an input"),
        ("x" * 300, "cannot write"),
    ],
)
def test_bad_outputs_are_refused_up_front(tmp_path, name, cause):
    source = tmp_path / "in.h5"
    source.touch()
    (tmp_path / "alias.h5").hardlink_to(source)
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name, [source])


def test_checking_an_output_leaves_nothing_behind(tmp_path):
    check_output(tmp_path / "out.h5", [tmp_path / "absent.h5"])
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
@pytest.mark.parametrize("name", ["out.h5", "out.mrc", "out.emd", "out.npy"])
def test_running_out_of_room_is_an_input_error(tmp_path, name):
    script = """
import resource, sys, numpy as np
from pcaet.runtime.checks import InputError
from pcaet.io import save_result
from pcaet.physics.reconstruction import Reconstruction
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
try:
    save_result(sys.argv[1], Reconstruction(np.ones((40, 40, 40), "f4"), np.ones(1), 0.5))
except InputError as error:
    print(error)
"""
    command = [sys.executable, "-B", "-c", script, tmp_path / name]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert run.stdout.startswith("save_result: cannot write")
    assert not run.stderr
    assert not list(tmp_path.iterdir())


def test_importing_loads_no_file_library():
    script = (
        "import sys, pcaet.io, pcaet.scoring.score;"
        "assert not {'ase', 'h5py', 'matplotlib', 'mrcfile', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
