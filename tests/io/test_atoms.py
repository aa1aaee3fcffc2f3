import ase.io
import numpy as np
import pytest
from ase import Atoms

from pcaet import needle
from pcaet.io import load_atoms, save_atoms
from pcaet.physics.cell import enclose
from pcaet.runtime.checks import InputError
from shared_data import shared_file

XYZ = "2\nstress test, in Å\nSi 0 0 0\nO 1.5 -2 3\n"


@pytest.fixture
def atoms():
    return Atoms("SiO", [(0, 0, 0), (1.5, -2, 3)])


@pytest.mark.parametrize("count", [0, 1, 2])
def test_ase_reads_back_every_column_and_scalar(tmp_path, atoms, count):
    atoms.new_array("amplitude", np.array([1.5, 2.5], np.float32))
    atoms.new_array("neighbours", np.array([3, 4], np.uint8))
    atoms.new_array("kept", np.array([True, False]))
    atoms.new_array("error", np.arange(6.0).reshape(2, 3))
    atoms.info.update(voxel_size=0.5, passes=np.int64(3), refined=True)
    atoms = atoms[:count]
    save_atoms(tmp_path / "a.xyz", atoms)
    for loaded in (ase.io.read(tmp_path / "a.xyz"), load_atoms(tmp_path / "a.xyz")):
        np.testing.assert_equal(loaded.arrays, atoms.arrays)
        assert loaded.info == atoms.info


@pytest.mark.parametrize(
    "text",
    [
        "my run",
        "",
        "007",
        "T",
        "nan",
        "1,2",
        "a\nb",
        'x" pbc="T T T',
        "C:\\new\\",
        "5 Å",
        "_JSON 1",
    ],
)
def test_text_in_the_header_stays_text(tmp_path, atoms, text):
    atoms.info.update(source=text, after=1)
    save_atoms(tmp_path / "a.xyz", atoms)
    assert ase.io.read(tmp_path / "a.xyz").info == atoms.info


def test_blanks_in_a_text_column_do_not_shift_the_row(tmp_path, atoms):
    atoms.new_array("site", np.array(["outer shell", ""]))
    atoms.new_array("width", np.array([1.0, 2.0]))
    save_atoms(tmp_path / "a.xyz", atoms)
    loaded = load_atoms(tmp_path / "a.xyz")
    assert loaded.arrays["site"].tolist() == ["outer_shell", "_"]
    assert loaded.arrays["width"].tolist() == [1, 2]


@pytest.mark.parametrize("name", ["a.pdb", "a.traj", "a.xyz.gz", "POSCAR", "a.cif", "a.lmp"])
def test_other_formats_keep_the_particle_whole(tmp_path, atoms, name):
    save_atoms(tmp_path / name, atoms)
    loaded = load_atoms(tmp_path / name)
    assert list(loaded.symbols) == ["Si", "O"]
    assert not atoms.cell.any()
    moved = loaded.positions[0] if name in ("a.cif", "a.lmp") else np.zeros(3)
    np.testing.assert_allclose(loaded.positions - moved, atoms.positions, atol=1e-3)
    if moved.any():
        assert np.abs(loaded.get_scaled_positions(wrap=False) - 0.5).max() < 0.2


def test_a_cell_and_its_origin_come_back_and_are_not_periodic(tmp_path, atoms):
    enclose(atoms)
    save_atoms(tmp_path / "a.xyz", atoms)
    save_atoms(tmp_path / "again.xyz", ase.io.read(tmp_path / "a.xyz"))
    loaded = load_atoms(tmp_path / "again.xyz")
    assert (loaded, loaded.info, loaded.pbc.any()) == (atoms, {}, False)
    assert loaded.get_celldisp().ravel().tolist() == [-6, -8, -6]
    with pytest.raises(InputError, match="no atoms in a periodic cell"):
        needle(diameter=20, shell=5, glass=loaded)


def test_what_a_format_cannot_hold_is_refused_and_nothing_is_written(tmp_path, atoms):
    with pytest.raises(InputError, match="names no format"):
        save_atoms(tmp_path / "a.mrc", atoms)
    with pytest.raises(InputError, match="cannot write these atoms as mustem"):
        save_atoms(tmp_path / "a.xtl", atoms, format="mustem")
    atoms.info["Lattice"] = "fcc"
    with pytest.raises(InputError, match="'Lattice'"):
        save_atoms(tmp_path / "a.xyz", atoms)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_do_not_matter(tmp_path, atoms, encoding, newline):
    (tmp_path / "a.xyz").write_text(XYZ + "\n\n", encoding, newline=newline)
    assert load_atoms(tmp_path / "a.xyz") == atoms


def test_a_typographic_minus_is_a_minus(tmp_path, atoms):
    (tmp_path / "a.xyz").write_text(XYZ.replace("-", "−"), "utf-8")
    assert load_atoms(tmp_path / "a.xyz") == atoms


def test_atomic_numbers_stand_for_elements(tmp_path, atoms):
    (tmp_path / "a.xyz").write_text(XYZ.replace("Si", "14").replace("O", "8"), "utf-8")
    assert load_atoms(tmp_path / "a.xyz") == atoms


@pytest.mark.parametrize("name", ["a@300kV.xyz", "a@1.traj", "a.xyz.gz"])
def test_any_name_gives_the_last_frame(tmp_path, atoms, name):
    plain = tmp_path / name.replace("@", "")
    ase.io.write(plain, [atoms[:1], atoms])
    assert load_atoms(plain.rename(tmp_path / name)) == atoms


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.xyz", XYZ.replace("Si", "Qq"), "unknown element 'Qq'"),
        ("a.xyz", "1\nProperties=species:S:1:pos:R:3\nQq 0 0 0\n", "unknown element 'Qq'"),
        ("a.xyz", "1\nProperties=species:S:1:pos:R:3\nSi 0 0", "complete"),
        ("a.xyz", XYZ.replace("1.5", "nan"), "atom 2 .*NaN"),
        ("a.xyz", XYZ.replace("1.5", "1,5"), "line 4 .*1,5"),
        ("a.xyz", XYZ[:-3], "line 4 "),
        ("a.xyz", "3" + XYZ[1:], "declares 3 atoms but holds 2"),
        ("a.xyz", "1" + XYZ[1:], "line 4 .*correct the count"),
        ("a.xyz", " \n", "number of atoms"),
        ("a.pdb", "some text\n", "no ATOM records"),
        ("a.unheard", "some text\n", "no format"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text, "utf-8")
    with pytest.raises(InputError, match=f"^load_atoms: .*{cause}"):
        load_atoms(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("SiO2_glass_3000_atoms.xyz", "O2000Si1000"),
        ("Li210Si64.xyz", "Li210Si64"),
        ("EPB.xyz", "Pd1372Pt4005"),
        ("1crn.pdb", "C202H1347N55O580S6"),
    ],
)
def test_published_structures_load_and_save(tmp_path, name, formula):
    atoms = load_atoms(shared_file(f"structures/{name}"))
    assert atoms.get_chemical_formula() == formula
    save_atoms(tmp_path / "a.xyz", atoms)
    np.testing.assert_allclose(ase.io.read(tmp_path / "a.xyz").positions, atoms.positions)
