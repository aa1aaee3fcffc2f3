import numpy as np
import pytest
from ase import Atoms

import pcaet
from pcaet.cli import main
from pcaet.pipeline.folder import RunFolder


@pytest.fixture
def run(tmp_path):
    """What a run leaves, with its series beside the folder."""
    random = np.random.default_rng(0)
    images = random.poisson(100, (2, 1, 16, 16))
    series = pcaet.TiltSeries(images, [0, 60], [-250], 0.5, pcaet.Microscope())
    pcaet.save_series(tmp_path / "series.h5", series)
    folder = RunFolder(tmp_path / "out")
    folder.path.mkdir()
    folder.prepare(tmp_path / "series.h5", [], {}, {"reconstruct": {}}, False, False)
    folder.begin("reconstruct", quiet=True)
    result = pcaet.Reconstruction(random.random((16, 16, 16), np.float32), np.ones(2), 0.5)
    folder.finish("reconstruct", {"potential": result}, quiet=True)
    pcaet.save_atoms(folder.file("atoms"), Atoms("PdPt", [(0, 0, 0), (2.7, 0, 0)]))
    return folder


def report(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["report", *map(str, arguments)])
    return stop.value.code


def test_the_page_is_rebuilt_from_the_folder(run, capsys):
    assert report(run.path, "--truth", run.file("atoms")) == 0
    page = run.report.read_text("utf-8")
    for shown in ("Figure: images", "<dt>Position error</dt>", "<th>reconstruct</th>"):
        assert shown in page
    assert capsys.readouterr().err == ""


def test_a_moved_series_is_named_and_the_rest_is_made(run, tmp_path, capsys):
    run.record.series.rename(tmp_path / "moved.h5")
    assert report(run.path) == 0
    assert f"no longer at {run.record.series}" in capsys.readouterr().err
    page = run.report.read_text("utf-8")
    assert "Figure: images" not in page
    assert "Figure: slices" in page


def test_the_series_and_the_page_may_be_elsewhere(run, tmp_path):
    moved = run.record.series.rename(tmp_path / "moved.h5")
    assert report(run.path, "--series", moved, "-o", tmp_path / "page.html") == 0
    assert (tmp_path / "figures" / "images.png").exists()
    assert not run.report.exists()


def test_a_series_that_moved_with_the_folder_is_found(run):
    run.record.series.rename(run.path / "series.h5")
    assert report(run.path) == 0
    assert (run.path / "figures" / "images.png").exists()


def test_a_folder_of_no_run_is_refused(tmp_path, capsys):
    assert report(tmp_path) == 2
    assert "give a folder that pcaet run filled" in capsys.readouterr().err


def test_the_page_never_replaces_an_input(run, capsys):
    assert report(run.path, "-o", run.file("atoms")) == 2
    assert "is also an input" in capsys.readouterr().err
