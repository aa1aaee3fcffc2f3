"""Titles, units and gaps in lists, and the lists of other programs."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

from pcaet import InputError
from pcaet.importing import lists

pytestmark = pytest.mark.filterwarnings("error")
ANGLES = [-40, 0, 25]
DEFOCI = [210, 220, 230]


def table(title, form, name="t.csv", encoding="utf-8"):
    rows = [form.format(n=n + 1, a=a, nm=21 + n) for n, a in enumerate(ANGLES)]
    Path(name).write_text("\n".join([title, *rows, ""]), encoding)
    return Path(name)


def tilts(path):
    return lists.angles(path)["tilt_angles"].value.tolist()


def defoci(path):
    return lists.defocus(path, None).value.round(9).tolist()


@pytest.mark.parametrize(
    ("title", "form"),
    [
        ("tilt,defocus (nm),astigmatism angle (deg)", "{a},20,5{n}"),
        ("Magnification,TiltAngle,RotationAngle", "100,{a},175.3"),
        ("beta (deg);alpha (deg)", "0,{n};{a}"),
        ("tilt,angle", "{n},{a}"),
        ("tilt error\ttilt\ttilt axis", "0.{n}\t{a}\t85"),
        ("view  rotation  tilt  deltilt", "{n} 85.3 {a} 0.{n}"),
        ("Gold, 5 nm, 2 March\n\nTILT,NOTE", "{a},fine"),
        ("Tilts from SerialEM (grid 3)", "{a}"),
    ],
)
def test_the_tilt_is_told_from_other_angles(title, form):
    assert tilts(table(title, form)) == ANGLES


@pytest.mark.parametrize(
    ("title", "form", "cause"),
    [
        ("nominal tilt,refined tilt", "{a},{a}.5", "which column is the tilt"),
        ("defocus,rotation angle", "{nm},{a}", "which column"),
        ("n,holder angle", "{n}.0,{a}", "which column"),
        ("defocus (nm)", "{nm}", "which column"),
        ("", "3{n} {a}", "which column"),
        ("", "85 {a} 0", "phi, theta and psi"),
        ("tilt,dose", "{a},5,3", "which column"),
        ("tilt,value", "?,{nm}", "line 2 .*'?' where a number belongs"),
        ("tilt;dose\n;3", "{a};3", "line 2 .* where a number belongs"),
        ("tilt\n-5\n[", "{a}", "line 3"),
        ("tilt (0.1 deg)", "{a}", "unit .* not clear"),
        ("tilt [gon]", "{a}", "unit .* not clear"),
        ("# in rad\ntilt", "{a}", "unit .* not clear"),
        ("tilt,dose\nrad,e", "{a}.0,3", "which column"),
        ("", "{a} rad", "what 'rad' means"),
    ],
)
def test_an_ambiguous_table_of_angles_is_refused(title, form, cause):
    with pytest.raises(InputError, match=cause):
        tilts(table(title, form))


def test_a_gap_matters_only_in_a_column_that_is_used(load, counts):
    Path("t.csv").write_text("tilt,dose,defocus\n-40,,200\n0,3,n/a\n25,3,220\n30,3,9\n40,3,9\n")
    assert load(counts[:5], tilt_angles="t.csv").tilt_angles.tolist() == [*ANGLES, 30, 40]
    with pytest.raises(InputError, match=r"line 3 of t\.csv has 'n/a'"):
        load(counts[:5], tilt_angles="t.csv", defocus=None)


@pytest.mark.parametrize(
    ("title", "angles"), [("tilt (deg)", [-1.2, 0.1, 1.3]), ("tilt/mrad", [-20.94, 1.745, 22.69])]
)
def test_a_stated_unit_of_angle_is_believed(title, angles):
    np.savetxt("t.txt", angles, header=title)
    np.testing.assert_allclose(tilts(Path("t.txt")), [-1.2, 0.1, 1.3], atol=1e-3)


@pytest.mark.parametrize(
    ("title", "form"),
    [
        ("defocus in nanometers", "{nm}"),
        ("DefocusInNm", "{nm}"),
        ("defocus (nm) measured", "{nm}"),
        ("Defocus (nm, underfocus positive)", "{nm}"),
        ("df [nm]", "{nm}"),
        ("defocus_um", "0.0{nm}"),
        ("DEFOCUS (ΜM)", "0.0{nm}"),
        ("defocus (m)", "{nm}e-9"),
        ("defocus of 5 nm gold", "{nm}0"),
        ("defocus,nm", "{nm},0"),
        ("C10 (nm)", "-{nm}"),
        ("overfocus/Å", "-{nm}0"),
        ("TargetDefocus", "-0.0{nm}"),
        ("TargetDefocus (nm)", "-{nm}"),
        ("# defoci - underfocus is positive\ndefocus (nm)", "{nm}"),
        ("defocus (nm),defocus error (nm)", "{nm},2"),
        ("tilt angle (deg) defocus (nm)", "{a} {nm}"),
        ("Tilt angle Dose Defocus (nm)", "{a} 3 {nm}"),
        ("| tilt | defocus (nm) |\n|---|---|", "| {a} | {nm} |"),
        ("", "{n} {nm}0"),
        ("DefocusU,DefocusV,DefocusAngle", "{nm}1,{nm}0e0,30"),
        ("DF1,DF2,ANGAST", "{nm}0,{nm}0,30"),
        ("defocus max,defocus min", "{nm}0,{nm}0"),
        ("ctf/df1_A,ctf/df2_A,ctf/df_angle_rad", "{nm}0,{nm}0,0.3"),
        ("# Output from CTFFind version 4.1.14", "{n}.000000 {nm}0.0 {nm}0.0 31.5 0.0 0.12 2.1"),
        ("# Output from CTFFind version 4.1.14", "1,0;{nm}0,0;{nm}0,0;31,5;0;0,12;2,1"),
    ],
)
def test_defoci_come_in_angstroms_of_underfocus(title, form):
    assert defoci(table(title, form)) == [d + 0.5 * ("DefocusU" in title) for d in DEFOCI]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "mac-roman"])
@pytest.mark.parametrize(("unit", "form"), [("Å", "{nm}0"), ("µm", "0,0{nm}")])
def test_a_unit_is_read_in_any_code_page(encoding, unit, form):
    path = table(f"Problème 2\ntilt (°);defocus ({unit})", "{a};" + form, encoding=encoding)
    assert (tilts(path), defoci(path)) == (ANGLES, DEFOCI)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be"])
def test_utf_16_is_refused_with_its_cure(encoding):
    with pytest.raises(InputError, match=r"UTF-16.*save it .* UTF-8"):
        tilts(table("tilt", "{a}", encoding=encoding))


@pytest.mark.parametrize(
    ("title", "form", "cause"),
    [
        ("target defocus,measured defocus", "20,{nm}", "which column"),
        ("defocus 1 (nm),defocus 2", "{nm},40", "which column"),
        ("tilt,relative defocus", "{a},{nm}", "which column"),
        ("n,defocus\n,nm", "{n}.0,{nm}", "which column"),
        ("tilt", "{a}", "which column"),
        ("tilt;defocus", "{a};{nm} nm", "line 2 .*'21 nm'"),
        ("defocus\n#VALUE!", "{nm}", "line 2 .*VALUE"),
        ("defocus\n950", "1,{nm}0", "line 3 .* 1,210, which may be in thousands"),
        ("defocus 1;defocus 2", "{nm}0;1.{nm}0", "line 2 .* 1.210, which may be in thousands"),
        ("tilt, defocus", "{a},{nm}0", "commas .* may part columns"),
        ("defocus (nm or um)", "{nm}", "unit"),
        ("defocus (bohr)", "{nm}", "unit"),
        ("defocus (nm) [x10]", "{nm}", "unit"),
        ("defocusnm", "{nm}", "unit"),
        (r"defocus ($\mu$m)", "0.0{nm}", "unit"),
        ("Defoci in nm\nn,defocus", "{n},{nm}", "unit"),
        ("# Pixel size (nm): 0.05", "{nm}0", "unit"),
        ("tilt,defocus,unit", "{a},{nm},nm", "unit"),
        ("defocus", "{nm} # nm", "unit"),
        ("", "{nm} nm", "what 'nm' means"),
        ("defocus (nm, negative is underfocus)", "-{nm}", "sign"),
        ("# underfocus (-), overfocus (+)\ndefocus (nm)", "-{nm}", "sign"),
        ("defocus C1 (nm)", "{nm}", "sign"),
        ("defocus,side", "{nm},over", "sign"),
        ("# Output from CTFFind\n4 200 nan 0 0 0 2", "{n} {nm} {nm} 0 0 0 2", "line 2 .*nan"),
        ("# Output from CTFFind\n# 6 lines per micrograph", "0.1 0.2", "_avrot"),
    ],
)
def test_doubtful_defoci_are_refused(title, form, cause):
    with pytest.raises(InputError, match=cause):
        defoci(table(title, form))


@pytest.mark.parametrize(
    "text",
    [
        "100 2O0 300",
        "100 200 nan",
        "100,,300",
        "0 ±100 ±200",
        "- 200\n- 400",
        "- 200\n0\n200\n400",
        "n defocus\n1 - 200\n2 - 400",
        "defocus (nm): 21 22 23",
        "defocus_nm = [21, 22, 23];",
        "[210, 220, 230]",
        "tilt,-40,0,25\ndefocus (nm),21,22,23",
        "defocus\n21 ± 2\n22 ± 2",
    ],
)
def test_what_is_no_plain_table_is_refused(text):
    Path("t.txt").write_text(text, "utf-8")
    with pytest.raises(InputError, match=r"t\.txt.*; (give|mend)"):
        defoci(Path("t.txt"))


def test_a_unit_in_the_name_of_a_file_must_be_in_its_title_too():
    with pytest.raises(InputError, match=r"unit .* defocus_nm\.txt"):
        defoci(table("", "{nm}", "defocus_nm.txt"))
    assert defoci(table("defocus (Å)", "{nm}0", "defocus_nm.txt")) == DEFOCI
    assert defoci(table("", "{nm}0", "gold_5_nm.txt")) == DEFOCI


def test_three_decimals_of_an_angle_are_no_thousands():
    assert tilts(table("tilt,defocus", "{nm}.125,{nm}0")) == [21.125, 22.125, 23.125]


@pytest.mark.parametrize(
    ("title", "first"), [("defocus 2,defocus 1", [21, 210]), ("defocus 200,defocus 20", [210, 21])]
)
def test_titles_that_number_the_images_order_the_defoci(title, first):
    assert defoci(table(title, "{nm}0,{nm}"))[0] == first


def test_a_matlab_variables_name_is_its_title():
    for variables in ({"defocus_nm": [21, 22]}, {"defocus_stack": [-210, -220]}):
        scipy.io.savemat("m.mat", variables | {"tilt_mrad": [-500, 500]})
        assert defoci(Path("m.mat")) == [210, 220]
    np.testing.assert_allclose(tilts(Path("m.mat")), np.degrees([-0.5, 0.5]))


@pytest.mark.parametrize(
    ("title", "form"),
    [("", "{n}\t{n}\t{a}\t{a}\t{nm}"), ("5 0 0. 0. 0 3", "{n} {n} {a} {a} {nm} 0 0 0")],
)
def test_ctfplotters_fits_are_in_nm(title, form):
    assert defoci(table(title, form, "s.defocus")) == DEFOCI
    with pytest.raises(InputError, match=r"line 2 .* ctfplotter"):
        defoci(table("1 0 0. 0. 0 3", "{n} {n} {a} {a} {nm}", "s.defocus"))


def test_ctfplotters_ranges_are_interpolated(load, counts):
    Path("s.defocus").write_text("1 3 0.00 20.00 20 2\n4 6 30.00 50.00 26\n")
    found = load(counts, defocus="s.defocus").defocus[:, 0]
    assert found.tolist() == [200, 200, 220, 240, 260, 260]


def test_ctfplotters_inverted_angles_are_turned_back(load, counts):
    Path("s.defocus").write_text("16 0 0. 0. 0 3\n1 1 20 20 21\n2 2 0 0 22\n3 3 -20 -20 23\n")
    series = load(counts[:3], tilt_angles=[-20, 0, 20], defocus="s.defocus")
    assert series.defocus[:, 0].tolist() == DEFOCI


@pytest.mark.parametrize(
    ("name", "title", "form"),
    [
        ("c.txt", "# Output from CTFFind", "{n} {nm}0 {nm}0 31 1.4 0.1 4"),
        ("s.defocus", "4 0 0. 0. 0 3", "{n} {n} {a} {a} {nm} 80"),
        ("s.defocus", "5 0 0. 0. 0 3", "{n} {n} {a} {a} {nm} {nm} 0 80"),
    ],
)
def test_a_fitted_phase_shift_is_refused(name, title, form):
    with pytest.raises(InputError, match="phase plate"):
        defoci(table(title, form, name))


@pytest.mark.parametrize("mark", ",;\t")
@pytest.mark.parametrize("note", ['"drifted,\ntaken again"', '"see #3"', '"""odd""\r\n#2\n5"'])
def test_a_quoted_cell_may_hold_anything(mark, note):
    title = mark.join(["note", '"tilt\n(deg)"'])
    assert tilts(table(title, note + mark + "{a}")) == ANGLES


def test_a_mistake_below_a_cell_of_two_lines_is_found_by_its_line():
    Path("t.csv").write_text('tilt,note\n1,"a\nb"\n2,c\n3,d\n4x,e\n5,f\n6,g\n')
    with pytest.raises(InputError, match="line 6 "):
        tilts(Path("t.csv"))


def test_the_pixel_size_of_an_mdoc_is_not_taken_for_binned_images(load, counts):
    form = "[ZValue = {n}]\nTiltAngle = {a}\nPixelSpacing = 0.25\nImageSize = 48 40"
    options = {"mdoc": table("", form, "a.mdoc"), "tilt_angles": None}
    assert load(counts[:3], **options).pixel_size == 0.5
    with pytest.raises(InputError, match=r"another size.*give pixel_size"):
        load(counts[:3], pixel_size=None, **options)


@pytest.mark.parametrize("bad", ["", "ExposureDose = NaN", "ExposureDose = 0"])
def test_a_bad_dose_costs_an_mdoc_only_its_doses(load, counts, bad):
    form = "[ZValue = {n}]\nTiltAngle = {a}\nTargetDefocus = -0.02\nExposureDose = 400"
    path = table("", form, "a.mdoc")
    path.write_text(path.read_text().replace("ExposureDose = 400", bad, 1))
    options = {"mdoc": path, "tilt_angles": None, "defocus": None}
    assert load(counts[:3], dose=1200, **options).tilt_angles.tolist() == ANGLES
    with pytest.warns(UserWarning, match="image 0 .*ExposureDose.*not used; give dose"):
        assert load(counts[:3], **options).defocus.tolist() == [[200]] * 3


def test_an_mdoc_that_lost_a_section_line_does_not_lose_the_image(load, counts):
    with pytest.raises(InputError, match=r"line 3 .* second TiltAngle"):
        load(counts[:1], mdoc=table("[ZValue = 0]", "TiltAngle = {a}", "a.mdoc"))


def test_what_an_mdoc_leaves_open_is_said(load, counts):
    form = "[ZValue = {n}]\nTiltAngle = {a}\nTargetDefocus = 0\nRotationAngle = 175.3"
    path = table("", form, "a.mdoc.txt")
    with pytest.raises(InputError, match="give defocus"):
        load(counts[:3], tilt_angles=path, defocus=None)
    with pytest.raises(InputError, match=r"RotationAngle = 175\.3.*give tilt_axis"):
        load(counts[:3], tilt_angles=path)
    assert load(counts[:3], tilt_angles=path, tilt_axis="y").tilt_angles.tolist() == ANGLES


def test_a_curves_title_gives_the_unit_of_its_frequencies():
    rows = "0,1\n0.25,0.7\n0.5,0.3\n"
    Path("m.csv").write_text(f"frequency (1/pixel),MTF\n{rows}")
    assert lists.curve(Path("m.csv"), "mtf").tolist() == [1, 0.7, 0.3]
    for title in ("q (1/Å)", "fraction of Nyquist"):
        Path("m.csv").write_text(f"{title},MTF\n{rows}", "utf-8")
        with pytest.raises(InputError, match="no curve of a detector"):
            lists.curve(Path("m.csv"), "mtf")
