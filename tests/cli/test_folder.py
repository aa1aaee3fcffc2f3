from pathlib import Path

import pytest

import pcaet
from pcaet.pipeline.folder import RunFolder

STORED = Path(__file__).parent / "data"


def test_a_version_1_record_opens():
    folder = RunFolder(STORED)
    folder.load()
    assert folder.record.series == STORED.resolve() / "data/series.h5"
    assert folder.record.seconds == {"reconstruct": 1.5, "trace": 0.25}


@pytest.mark.parametrize(
    ("old", "new", "message"), [('"version": 1', '"version": 2', "newer"), ("}", "", "damaged")]
)
def test_a_newer_or_damaged_record_is_refused(tmp_path, old, new, message):
    (tmp_path / "run.json").write_text((STORED / "run.json").read_text().replace(old, new))
    with pytest.raises(pcaet.InputError, match=message):
        RunFolder(tmp_path).load()


def test_a_stage_that_is_done_again_leaves_the_later_ones_to_do(tmp_path):
    stages = {"reconstruct": {"align": True}, "trace": {}, "refine": {}}

    def run(count, resume):
        folder, done = RunFolder(tmp_path), []
        folder.prepare(tmp_path / "series.h5", [], stages, resume)
        outputs = folder.potential, folder.traced, folder.atoms
        for stage, output in zip(stages, outputs[:count], strict=False):
            if folder.begin(stage, quiet=True):
                with folder.finishing(stage):
                    output.touch()
                done.append(stage)
        return done

    assert run(3, resume=False) == list(stages)
    assert run(1, resume=False) == ["reconstruct"]  # which replaces the refined alignment
    assert run(3, resume=True) == ["trace", "refine"]
    assert run(3, resume=True) == []
