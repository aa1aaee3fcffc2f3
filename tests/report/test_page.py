import base64
import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from PIL import Image

import pcaet
from pcaet.report import _summary, _viewer, write_report

pytestmark = pytest.mark.filterwarnings("error")


def written(folder, **arguments):
    write_report(folder / "report.html", **arguments)
    return (folder / "report.html").read_text("utf-8")


def decoded_volume(result):
    volume = json.loads(_viewer.viewer_data(result, Atoms(), None))["volume"]
    sheets = [Image.open(io.BytesIO(base64.b64decode(sheet))) for sheet in volume["sheets"]]
    return volume, np.vstack(sheets).reshape(volume["size"][::-1]) * volume["white"] / 255


def test_a_full_page_needs_no_other_file_and_keeps_text_as_text(tmp_path, series, result, atoms):
    markup = "</td><i>a & $b</i>"
    atoms.info[markup] = markup
    result = replace(result, settings={markup: [markup]})
    folder = tmp_path / "run & more"
    folder.mkdir()
    page = written(
        folder, result=result, atoms=atoms, series=series, truth=atoms[:5], seconds={markup: 2.5}
    )
    assert "<i>" not in page
    assert page.count("&lt;/td&gt;&lt;i&gt;a &amp; $b&lt;/i&gt;") == 5
    assert "<h1>run &amp; more</h1>" in page
    assert set(re.findall(r'(?:src|href)="(#|\w+)', page)) == {"data", "#"}
    for shown in ("<b>1.004</b>", "<b>3.1 pm</b>", "<b>20.00%</b>", "SiO₄ tetrahedra", "2.5 s"):
        assert shown in page
    assert 'class="warning"' not in page
    figures = {path.name for path in (folder / "figures").iterdir()}
    names = ("images", "rings", "slices", "cost", "intensities", "uncertainty", "bonds", "errors")
    assert figures == {f"{name}.png" for name in names}


def test_an_empty_run_still_has_a_page(tmp_path, atoms):
    empty = pcaet.Reconstruction(np.zeros((1, 6, 9), np.float32), np.empty(0), 0.5)
    page = written(tmp_path, result=empty, atoms=Atoms(), truth=atoms)
    assert "no atoms were found" in page
    assert "The images are left out" in page


@pytest.mark.parametrize("symbols", ["X6", "HLiCFePdPt"])
def test_any_elements_have_a_page_without_columns(tmp_path, result, atoms, symbols):
    page = written(tmp_path, result=result, atoms=Atoms(symbols, atoms.positions), truth=Atoms())
    assert "<dt>Atoms</dt><dd><b>6</b>" in page
    assert "SiO₄ tetrahedra" not in page
    assert "<dt>Error bar" not in page


def test_a_poor_fit_warns_even_after_saving(tmp_path, result, atoms):
    atoms.info.update(explained=False, cause="a <b>made-up</b> cause")
    pcaet.save_atoms(tmp_path / "atoms.xyz", atoms)
    alerts = "".join(_summary.alerts(result, pcaet.load_atoms(tmp_path / "atoms.xyz")))
    assert "has failed: a &lt;b&gt;made-up&lt;/b&gt; cause" in alerts


def test_a_volume_need_not_explain_what_the_refined_atoms_do(tmp_path, result, atoms):
    result = replace(result, settings=result.settings | {"explained": False})
    del atoms.info["explained"]
    assert 'class="warning"' in "".join(_summary.alerts(result, atoms))
    atoms.info.update(explained=True)
    pcaet.save_atoms(tmp_path / "atoms.xyz", atoms)
    alerts = "".join(_summary.alerts(result, pcaet.load_atoms(tmp_path / "atoms.xyz")))
    assert "judge the fit by them" in alerts
    assert 'class="warning"' not in alerts


def test_the_viewer_gets_the_potential_plane_by_plane(result):
    volume, voxels = decoded_volume(result)
    assert len(volume["sheets"]) == len(result.potential)
    assert np.abs(voxels - result.potential.clip(0, volume["white"])).max() < 0.06 * volume["white"]


@pytest.mark.parametrize(("limit", "binning"), [(10**6, 1), (5000, 2)])
def test_binning_for_the_viewer_moves_nothing(result, monkeypatch, limit, binning):
    monkeypatch.setattr(_viewer, "_MOST_VOXELS", limit)
    potential = np.zeros((15, 24, 27), np.float32)
    potential[2:6, 8:12, 20:24] = 100
    volume, voxels = decoded_volume(replace(result, potential=potential))
    centre = volume["first"] + np.argwhere(voxels > 50).mean(axis=0)[::-1] * volume["voxel"]
    assert volume["binning"] == binning
    np.testing.assert_allclose(centre, [4.25, -1, -1.75])


def test_a_refused_report_leaves_the_old_page(tmp_path, series, result, atoms):
    (tmp_path / "report.html").write_text("old")
    with pytest.raises(pcaet.InputError, match="give the series that it was made from"):
        written(tmp_path, result=replace(result, voxel_size=0.4), atoms=atoms, series=series)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["result", "atoms", "series", "traced", "truth", "seconds"])
def test_an_argument_of_the_wrong_type_is_named(tmp_path, result, atoms, name):
    with pytest.raises(pcaet.InputError, match=f"report: {name} must be"):
        written(tmp_path, **{"result": result, "atoms": atoms, name: "a file"})
