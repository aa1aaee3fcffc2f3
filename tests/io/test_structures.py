"""Structure files as other programs write them."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk

from pcaet import InputError, load_atoms, simulate

pytestmark = pytest.mark.filterwarnings("error")
DUMP = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n" + "0 9\n" * 3
DATA = "title\n\n2 atoms\n2 atom types\n\n0 9 xlo xhi\n0 9 ylo yhi\n0 9 zlo zhi\n\n"
DATA += "{}Atoms # atomic\n\n"
TYPES = "1 1 1 0 0\n2 2 2.6 0 0\n"
ROWS = "Si 1 0 0\nO 2.6 0 0\n"


def record(name, x, element="", location=" ", residue="UNK"):
    start = f"ATOM      1 {name}{location}{residue} A   1    "
    return f"{start}{x:8.3f}   0.000   0.000  1.00  0.00{element:>12}\n"


PDB = record("SI  ", 1, "SI") + record(" O  ", 2.6, "O")
ELEMENTS = DUMP + "ITEM: ATOMS id element x y z\n1 Si 1 0 0\n2 O 2.6 0 0\n"
KIRKLAND = "a\n5 5 5\n14 1 0 0 1 0.08\n8 2.6 0 0 1 0.08\n-1\n"
MASSES = DATA.format("Masses\n\n1 28.085\n2 15.999\n\n")
BARE = MASSES.replace(" # atomic", "")
NAME = "_symmetry_space_group_name_H-M "


def cif(sites, symmetry="", columns="label", cell=(10, 10, 10, 90, 90, 90)):
    names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    lines = ["data_a", *(f"_cell_{n} {v}" for n, v in zip(names, cell, strict=True)), symmetry]
    titles = [f"_atom_site_{n}" for n in f"{columns} fract_x fract_y fract_z".split()]
    return "\n".join([*lines, "loop_", *titles, sites, ""])


@pytest.fixture
def read(tmp_path):
    def run(name, text, **options):
        Path(tmp_path, name).write_text(text, **{"encoding": "utf-8"} | options)
        return load_atoms(tmp_path / name)

    return run


def assert_is_the_pair(atoms):
    assert atoms.get_chemical_symbols() == ["Si", "O"]
    np.testing.assert_allclose(atoms.positions, [[1, 0, 0], [2.6, 0, 0]], atol=1e-12)


@pytest.mark.parametrize("saved", [{}, {"encoding": "utf-8-sig", "newline": "\r\n"}])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        *(
            ("k.xyz", f"{t}\n5 5 5\n14 1 0 0 1 0.08\n8 2.6 0 0 1 0.08\n-1\n")
            for t in ("a", "", "2")
        ),
        ("a.xyz", "2\nProperties=species:S:1:Position:R:3\n" + ROWS),
        ("a.xyz", "2\nproperties=Element:S:1:velo:R:3:pos:R:3\nSi 7 7 7 1 0 0\nO 7 7 7 2.6 0 0\n"),
        ("a.xyz", '2\nPROPERTIES="pos:r:3:Z:i:1"\n1 0 0 14\n2.6 0 0 8\n'),
        ("a.xyz", "2\nProperties of a 5 nm Lattice\n" + ROWS.replace("\n", "\n\n")),
        ("a.lammpstrj", DUMP + "ITEM: ATOMS id element x y z\n1 Si 1 0 0\n2 O 2.6 0 0\n"),
        ("a.data", DATA.format("Masses\n\n1 28.085\n2 15.999\n\n") + TYPES),
        ("a.pdb", "ORIGX1      2.000000  0.000000  0.000000        5.00000\n" + PDB),
        ("a.pdb", f"MODEL        1\n{PDB}ENDMDL\nEND\n"),
        ("a.pdb1", PDB),
        ("a.pdb", record(" SI ", 1) + record(" OW1", 2.6)),
        ("a.xyz", "2\nsize in nm\n" + ROWS),
        ("a.pdb", PDB.replace("          SI", "         SI")),
        ("a.pdb", PDB.replace("          SI", "           SI")),
        ("k.txt", KIRKLAND),
        ("a.xyz", "2\n\nSi1 1 0 0\nO2- 2.6 0 0\n"),
        ("a.xyz", "2\nProperties=species:S:1:pos:R:3:Z:I:1\nSi 1 0 0 1\nO 2.6 0 0 2\n"),
        ("a.xyz", "2\nAl's Properties=species:S:1:v:R:1:pos:R:3\nSi 7 1 0 0\nO 7 2.6 0 0\n"),
        ("dump.xyz", ELEMENTS),
        (
            "a.dump",
            DUMP.replace("0 9", "-5 5")
            + "ITEM: ATOMS id element xs ys zs\n1 Si .6 .5 .5\n2 O .76 .5 .5\n",
        ),
        ("a.data", MASSES + "1 1 1 0 0 1 0 0\n2 2 2.6 0 0 0 -1 0\n"),
        ("a.data", MASSES.replace("atomic", "charge") + "1 1 2.4 1 0 0\n2 2 -1.2 2.6 0 0\n"),
        ("a.data", BARE + TYPES),
        ("a.cif", cif("Si .1 0 0\nO .26 0 0").replace("data_a", "data_my sample")),
        ("a.xyz", '2\nlattice = "5 0 0 0 5 0 0 0 5"\n' + ROWS),
        ("a.cif", cif("SI1 .1 0 0\nOw2 .26 0 0")),
        ("a.cif", cif("a SI .1 0 0\nb o2- .26(2) 0 0", columns="label type_symbol")),
    ],
)
def test_the_right_atoms_are_read(read, name, text, saved):
    assert_is_the_pair(read(name, text, **saved))


@pytest.mark.parametrize(
    ("name", "text", "remark"),
    [
        (
            "a.pdb",
            f"MODEL 1\n{record(' C  ', 0, 'C')}ENDMDL\nMODEL 2\n{PDB}ENDMDL\nEND\n",
            "2 models",
        ),
        (
            "a.pdb",
            record("SI  ", 1, "SI", "A") + record("SI  ", 9, "SI", "B") + record(" O  ", 2.6, "O"),
            "1 atoms in alternate locations",
        ),
        ("a.pdb", PDB.replace("1.00  0.00", "0.50  0.00"), "partly occupied"),
        ("a.pdb", f"CRYST1{'   10.000' * 3}{'  90.00' * 3} P 21 21 21\n{PDB}", "asymmetric unit"),
        ("k.xyz", "a\n5 5 5\n14 1 0 0 0.5 0.08\n8 2.6 0 0 1 0.08\n-1\n", "partly occupied"),
        ("a.xyz", "1\n\nC 0 0 0\n\n2\n\n" + ROWS, "2 frames"),
        ("a.pdb", f"REMARK 350   BIOMT1   2 -1.000000  0.000000  0.000000\n{PDB}", "an assembly"),
        ("a.xyz", "2\nA x y z occ\nSi 1 0 0 .5\nO 2.6 0 0 1", "partly occupied"),
        ("a.xyz", "2\nProperties=species:S:1:pos:R:3:Occ:R:1\nSi 1 0 0 .5\nO 2.6 0 0 1", "partly"),
        ("a.dump", ELEMENTS.replace("2.6", "5") + ELEMENTS, "several frames"),
        (
            "a.cif",
            cif("Ge .3 .1 0 0\nSi .7 .1 0 0\nO 1 .26 0 0", columns="label occupancy"),
            "partly occupied",
        ),
    ],
)
def test_what_was_left_out_is_said(read, name, text, remark):
    with pytest.warns(UserWarning, match=remark):
        assert_is_the_pair(read(name, text))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.lammpstrj", DUMP + "ITEM: ATOMS id type x y z\n" + TYPES, "LAMMPS.*dump_modify"),
        ("a.data", DATA.format("") + TYPES, "LAMMPS.*Masses"),
        ("a.xyz", "2\nAtoms. Timestep: 0\n2 1 0 0\n7 2.6 0 0\n", "LAMMPS"),
        ("a.xyz", "2\n\n1 1 0 0\n2 2.6 0 0\n", "LAMMPS"),
        ("a.xyz", "1\nProperties=species:S:1:pos:R:3\n1 1 0 0\n", "LAMMPS"),
        ("a.xyz", "2\nProperties=Z:I:1:pos:R:3\n1 1 0 0\n2 2.6 0 0\n", "LAMMPS"),
        ("a.dump", ELEMENTS.removesuffix("2 O 2.6 0 0\n"), "cut short"),
        ("a.data", DATA.format("Masses\n\n1 1.0\n2 1.0\n\n") + TYPES, "mass 1 in .*name it"),
        ("a.cif", cif("Si 1 0 0\nO 2.6 0 0").replace("fract", "Cartn"), "fractional"),
        ("a.cif", "data_a\nloop_\n_atom_site.Cartn_x\n1\n", "mmCIF"),
        ("a.data", BARE + "1 1 1 1 0 0\n2 1 2 2.6 0 0\n", "'Atoms # charge'"),
        ("a.cif", cif("Au 0 0 0", NAME + "FM3-M"), "unknown.*list all in the loop"),
        ("a.cif", cif("Au 0 0 0", "_space_group_name_Hall what"), "unknown"),
        ("a.cif", cif("Au 0 0 0", "_space_group.name_Schoenflies Oh.5"), "unknown"),
        ("a.cif", cif("Au 0 0 0", NAME + "P21/m", cell=(5, 6, 7, 90, 90, 99)), "not have the sym"),
        *(
            (
                "a.cif",
                cif("Si .1 .2 .3", f"loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n{op}"),
                "no group",
            )
            for op in ("-y,x,z", "-x,what")
        ),
        ("a.cif", cif("Q1 0 0 0"), "unknown element 'Q1'"),
        ("a.xyz", "1\nProperties=type:I:1:pos:R:3\n1 1 0 0\n", "no elements"),
        ("a.xyz", "1\nProperties=species:S:1:velo:R:3\nSi 1 0 0\n", "no positions"),
        ("k.xyz", "a\n5 5 5\n14 1 0 0 1 0\n200 0 0 0 1 0\n-1\n", "atom 2 .*unknown atomic number"),
        ("k.xyz", KIRKLAND.replace("2.6 ", ""), "line 4 .*Kirkland"),
        ("k.xyz", KIRKLAND.removesuffix("-1\n"), "does not end in -1"),
        ("a.xyz", "1\nProperties=species:S:1:pos:R:3\nSi 7 1 0 0\n", "line 3 .*the 4 columns"),
        ("a.xyz", "2\n\n2 1 0 0\n3 2.6 0 0\n", "LAMMPS"),
        ("a.pdb", record(" CA ", 1), "'CA'; put its symbol in columns 77-78"),
        ("a.pdb", record(" SOD", 1), "'SOD'; put its symbol"),
        ("a.pdb", record(" PB ", 1, residue="ATP"), "'PB'; put its symbol"),
        ("a.xyz", "2\nA z y x\n" + ROWS, "mentions z y x"),
        ("a.xyz", "2\nA x y z u occ\nSi 1 0 0 0 .5\nO 2.6 0 0 0 1", "mentions occ"),
        ("a.xyz", "2\nA x y z occ\n" + ROWS, "line 3 .*x y z and occ"),
        ("a.xyz", "2\nin bohr\n" + ROWS, "mentions bohr"),
        ("a.xyz", "2\nStep: 0 positions{atomic_unit}\n" + ROWS, "mentions atomic_unit"),
        ("a.xyz", "2\n\nN 0 0 0\nCA 1.5 0 0\n", "CA .* or a place in a molecule"),
        ("a.xyz", "2\n\nSi 14 1.0 0.0 0.0\nO 8 2.6 0.0 0.0\n", "column 2"),
        ("a.dump", ELEMENTS.replace("Si", "C").replace(" O ", " C "), "dump_modify"),
        ("a.cif", cif("CA1 0 0 0"), "'CA1'; give it in _atom_site_type_symbol"),
        ("a.cif", cif("Si 0,5 0 0"), "Si .*no number; use decimal points"),
        ("a.dump", DUMP + "ITEM: ATOMS id mass x y z\n1 28 1 0 0\n2 16 3 0 0\n", "dump_modify"),
        *(
            ("a.data", DATA.format(f"Masses\n\n1 {mass}\n2 16\n\n") + TYPES, "more digits")
            for mass in ("40", "59", "209.0", "14.03 # CH2", "28.085 # Fe")
        ),
        *(
            ("a.cif", cif("Ca .1 .2 .25", symmetry), "list all in the loop")
            for symmetry in (
                NAME + "'F d -3 m'",
                NAME + "'F d -3 m Z'",
                NAME + "Pxyz\n_space_group_IT_number 62",
                "_space_group_IT_number 62",
                NAME + "Pnma\n_space_group.IT_coordinate_system_code cab",
                "_space_group.name_H-M_ref 'F m 3 m'",
            )
        ),
        (
            "a.cif",
            cif("Au 0 0 0", NAME + "Fm-3m", cell=(0.4, 0.4, 0.4, 90, 90, 90)),
            "cell in Å",
        ),
        ("a.cif", cif("O .03 0 0", NAME + "P6", cell=(10, 10, 10, 90, 90, 120)), "special posit"),
        ("a.cif", cif("O .04 0 0", NAME + "P6", cell=(10, 10, 10, 90, 90, 120)), "special posit"),
        ("a.gro", "a\n1\n    1SIO     SI    1   0.100   0.000   0.000\n 1 1 1\n", "without elem"),
        ("a.pdb", PDB.replace("A   1 ", "A  1"), "line 1 .*columns 31 to 54"),
        ("a.pdb", PDB + "\x1b[01;31m\x1b[K" + PDB, "line .*columns 31 to 54"),
    ],
)
def test_what_would_give_wrong_atoms_is_refused(read, name, text, cause):
    with pytest.raises(InputError, match=cause):
        read(name, text)


def test_in_an_amino_acid_a_name_starts_with_its_element(read):
    names = {" CA ": "C", "CA  ": "C", "HG11": "H", "1HB ": "H", " NE2": "N", " SG ": "S"}
    text = "".join(record(name, 2 * n, residue="CYS") for n, name in enumerate(names))
    text += record("CA  ", 20, residue=" CA")
    assert read("a.pdb", text).get_chemical_symbols() == [*names.values(), "Ca"]


def test_a_dump_of_carbon_is_told_from_one_without_elements_by_its_bonds(read):
    text = DUMP + "ITEM: ATOMS type element x y z\n1 C 1 0 0\n2 C 2.42 0 0\n"
    assert read("a.dump", text).get_chemical_formula() == "C2"


def test_positions_in_nm_draw_a_warning(read, tmp_path):
    atoms = bulk("Si", cubic=True)
    atoms.positions /= 10
    ase.io.write(tmp_path / "nm.xyz", atoms)
    with pytest.warns(UserWarning, match=r"0\.235 Å apart.*in nm"):
        np.testing.assert_allclose(load_atoms(tmp_path / "nm.xyz").positions, atoms.positions)


@pytest.mark.filterwarnings("error")
def test_whole_atoms_may_state_their_occupancy(read):
    assert_is_the_pair(read("a.xyz", "2\nA x y z occ u\nSi 1 0 0 1 .08\nO 2.6 0 0 1 .08"))


def test_the_location_that_is_kept_is_a_whole_atom(read):
    text = record("SI  ", 1, "SI", "A") + record("SI  ", 9, "SI", "B")
    with pytest.warns(UserWarning, match="alternate locations"):
        atoms = read("a.pdb", text.replace("1.00  0.00", "0.50  0.00"))
    assert atoms.arrays["occupancy"].tolist() == [1]


def test_partly_occupied_sites_are_not_simulated():
    atoms = bulk("Si")
    atoms.set_array("occupancy", np.array([1, 0.5]))
    with pytest.raises(InputError, match=r"partly occupied.*set their occupancy to 1"):
        simulate(atoms)


def test_the_occupancies_of_refined_atoms_bring_no_warning(read):
    columns = "species:S:1:pos:R:3:species_probability:R:1:occupancy:R:1"
    atoms = read("a.xyz", f"1\nProperties={columns}\nO 0 0 0 1 0.5\n")
    assert atoms.arrays["occupancy"].tolist() == [0.5]


@pytest.mark.parametrize(
    ("name", "text", "doubt"),
    [
        ("a.xyz", "2\n\nSi 100 0 0\nO 260 0 0\n", "160 Å apart.*in pm"),
        ("a.xyz", "2\n\nSi 0.1 0 0\nO 0.26 0 0\n", "in nm"),
        ("a.xyz", "8\n\n" + "".join(f"O {x // 2 * 2}.{x % 2} 0 0\n" for x in range(8)), "overlap"),
    ],
)
def test_a_guess_is_mentioned(read, name, text, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read(name, text)


def test_a_comment_names_the_element_of_a_rounded_mass(read):
    atoms = read("a.data", DATA.format("Masses\n\n1 59 # Ni\n2 40 # Ca\n\n") + TYPES)
    assert atoms.get_chemical_symbols() == ["Ni", "Ca"]


@pytest.mark.parametrize(
    ("mass", "symbol"),
    [("28", "Si"), ("208.98", "Bi"), ("208.98243", "Po"), ("145", "Pm"), ("63.5", "Cu")],
)
def test_a_mass_that_fits_one_element_gives_it(read, mass, symbol):
    data = DATA.format(f"Masses\n\n1 {mass}\n2 16\n\n") + TYPES
    assert read("a.data", data).get_chemical_symbols() == [symbol, "O"]


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        (cif("Si .125 .125 .125", NAME + "'F d -3 m :2'\n_space_group_IT_number 227"), "Si8"),
        (cif("Si 0 0 0", NAME + "'F d -3 m :1'"), "Si8"),
        (cif("Au 0 0 0", NAME + "Fm-3m\n_symmetry_cell_setting cubic"), "Au4"),
        (cif("Si .1 0 0", "loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n-x,-y,-z"), "Si2"),
        (cif("Au 0 0 0", "_symmetry_space_group_name_Hall '-F 4 2 3'"), "Au4"),
        (cif("Au 0 0 0", "_space_group.name_H-M_alt 'F m -3 m'"), "Au4"),
        (cif("Au 0 0 0", NAME + "'F m 3 m'"), "Au4"),
        (cif("Au 0 0 0", "_space_group_IT_number 225"), "Au4"),
        (cif("Si .1 0 0", "loop_\n_symmetry_equiv.pos_as_xyz\nx,y,z\n-x,-y,-z"), "Si2"),
        (
            cif(
                "Si .1 0 0",
                "_space_group_IT_number 2\nloop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n1/2-x,-y,-z",
            ),
            "Si2",
        ),
        (cif("Si .1 0 0", NAME + "?\n_space_group_IT_number ?"), "Si"),
        (
            cif(
                "Al 0 0 .352\nO .306 0 .25",
                NAME + "'R -3 c'\n_space_group_crystal_system trigonal",
                cell=(4.76, 4.76, 12.99, 90, 90, 120),
            ),
            "Al12O18",
        ),
        (
            cif(
                "Al .352 .352 .352\nO .556 .944 .25",
                NAME + "'R -3 c :R'",
                cell=(5.13, 5.13, 5.13, 55.3, 55.3, 55.3),
            ),
            "Al4O6",
        ),
    ],
)
def test_a_cifs_cell_is_filled_in_its_own_setting(read, text, formula):
    assert read("a.cif", text).get_chemical_formula() == formula


@pytest.mark.parametrize(
    ("name", "image"),
    [
        ("Pbnm\n_space_group_IT_number 62", [6, 3, 7]),
        ("'P 1 21/c 1'", [9, 7, 2]),
        ("'P 21/n'", [4, 7, 2]),
        ("P2(1)/n", [4, 7, 2]),
    ],
)
def test_a_groups_name_tells_its_axes(read, name, image):
    atoms = read("a.cif", cif("Si .1 .2 .3", NAME + name))
    assert image in atoms.positions.round(6).tolist()


@pytest.mark.parametrize("site", [".3333 .6667", ".333 .667", ".333 .666", ".33 .67"])
def test_a_rounded_special_position_is_one_atom(read, site):
    text = cif(f"Mg {site} .25", NAME + "'P 63/m m c'", cell=(3.2, 3.2, 5.2, 90, 90, 120))
    listed = [*map(float, site.split()), 0.25]
    first, second = read("a.cif", text).get_scaled_positions()
    np.testing.assert_allclose(first, listed)
    assert second.round(1).tolist() == [0.7, 0.3, 0.8]


def test_a_particle_in_a_cif_is_not_torn_by_its_cell(read):
    atoms = read("a.cif", cif("Si -.1 0 0\nO .06 0 0", NAME + "'P 1'"))
    np.testing.assert_allclose(atoms.positions[:, 0], [-1, 0.6])


@pytest.mark.parametrize("ending", ["\n \n", "END\n", "# saved by hand\n"])
@pytest.mark.parametrize(
    ("name", "text"), [("a.xyz", "2\n\n" + ROWS), ("k.xyz", KIRKLAND), ("a.pdb", PDB)]
)
def test_a_remark_at_the_end_is_passed_over(read, name, text, ending):
    assert_is_the_pair(read(name, text + ending))


def test_a_pdb_file_may_have_decimal_commas(read):
    assert_is_the_pair(read("a.pdb", PDB.replace(".", ",")))
