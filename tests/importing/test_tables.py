"""Titles, units and gaps in lists, and the lists of other programs."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

from pcaet import InputError
from pcaet.importing import columns, curves
from pcaet.importing.messages import Log

pytestmark = pytest.mark.filterwarnings("error")
ANGLES = [-40, 0, 25]


def table(title, form, name="t.csv"):
    rows = [form.format(n=n + 1, a=a, nm=21 + n) for n, a in enumerate(ANGLES)]
    Path(name).write_text("\n".join([title, *rows, ""]), "utf-8")
    return Path(name)


def test_a_bracket_alone_among_the_rows_is_named():
    Path("t.tlt").write_text("-5\n[\n5\n")
    with pytest.raises(InputError, match="line 2 of"):
        columns.angles(Path("t.tlt"), Log())


@pytest.mark.parametrize(
    ("title", "form"),
    [
        ("tilt,defocus (nm),astigmatism angle (deg)", "{a},20,5{n}"),
        ("Magnification,TiltAngle,RotationAngle", "100,{a},175.3"),
        ("beta (deg);alpha (deg)", "0,{n};{a}"),
        ("tilt,angle", "{n},{a}"),
        ("tilt error\ttilt\ttilt axis", "0.{n}\t{a}\t85"),
        ("rotation angle  stage tilt", "17{n}  {a}"),
        ("dose,tilt\ne,deg", "3{n},{a}"),
        ("", "3{n} {a} deg"),
        ("view  rotation  tilt  deltilt", "{n} 85.3 {a} 0.{n}"),
    ],
)
def test_the_tilt_is_told_from_other_angles(title, form):
    log = Log()
    assert columns.angles(table(title, form), log)["tilt_angles"].value.tolist() == ANGLES
    assert not log.warnings


@pytest.mark.parametrize(
    ("title", "form", "cause"),
    [
        ("nominal tilt,refined tilt", "{a},{a}.5", "column .* 'nominal tilt', 'refined tilt'"),
        ("defocus,rotation angle", "{nm},{a}", "which column"),
        ("defocus (nm)", "{nm}", "which column"),
        ("tilt,value", "?,{nm}", "line 2 .* column 'tilt'"),
        ("tilt,dose\n,3", "{a},3", "line 2 .* no number in column 'tilt'"),
        ("tilt,dose", "{a},5,3", "line 2 .* decimal commas"),
        ("tilt\n0.5 rad", "{a} deg", "line 3 .* another unit"),
    ],
)
def test_an_ambiguous_table_names_its_line_or_column(title, form, cause):
    with pytest.raises(InputError, match=cause):
        columns.angles(table(title, form), Log())


def test_an_angle_of_unknown_kind_is_taken_with_a_warning():
    log = Log()
    assert columns.angles(table("n,holder angle", "{n},{a}"), log)["tilt_angles"].value[0] == -40
    assert log.warnings == ["no column of t.csv is named tilt; column 'holder angle' was taken"]


def test_a_gap_matters_only_in_a_column_that_is_used(load, counts):
    Path("t.csv").write_text("tilt,dose,defocus\n-40,,200\n0,3,n/a\n25,3,220\n30,3,9\n40,3,9\n")
    assert load(counts[:5], tilt_angles="t.csv").tilt_angles.tolist() == [*ANGLES, 30, 40]
    with pytest.raises(InputError, match=r"line 3 of t\.csv has no number in column 'defocus'"):
        load(counts[:5], tilt_angles="t.csv", defocus=None)


def test_a_stated_unit_of_angle_is_believed(load, counts):
    for title, angles in {
        "tilt (deg)": [-1.2, 0.1, 1.3],
        "tilt/mrad": [-20.94, 1.745, 22.69],
    }.items():
        np.savetxt("t.txt", angles, header=title)
        found = load(counts[:3], tilt_angles="t.txt").tilt_angles
        np.testing.assert_allclose(found, [-1.2, 0.1, 1.3], atol=1e-3)


@pytest.mark.parametrize(
    ("title", "form"),
    [
        ("defocus in nanometers", "{nm}"),
        ("defocus (nm) measured", "{nm}"),
        ("Defocus (nm, underfocus positive)", "{nm}"),
        ("df [nm]", "{nm}"),
        ("defocus_um", "0.0{nm}"),
        ("DEFOCUS (ΜM)", "0.0{nm}"),
        ("defocus (m)", "{nm}e-9"),
        ("defocus of 5 nm gold", "{nm}0"),
        ("# defoci in nm\n# measured twice", "{nm}"),
        ("Defoci in nm\nn,defocus", "{n},{nm}"),
        ("n,defocus\n,nm", "{n},{nm}"),
        ("", "{nm} nm"),
        ("n;defocus", "{n};{nm},0nm"),
        ("C10 (nm)", "-{nm}"),
        ("defocus (nm, negative is underfocus)", "-{nm}"),
        ("overfocus/Å", "-{nm}0"),
        ("TargetDefocus", "-0.0{nm}"),
        ("defocus (nm),defocus error (nm)", "{nm},2"),
        ("DefocusU,DefocusV,DefocusAngle", "{nm}5,{nm}0e0,30"),
        ("# Output from CTFFind version 4.1.14", "{n}.000000 {nm}0.0 {nm}0.0 31.5 0.0 0.12 2.1"),
        ("# Output from CTFFind version 4.1.14", "1,0;{nm}0,0;{nm}0,0;31,5;0;0,12;2,1"),
        ("", "{n}.000000 {nm}0.0 {nm}0.0 31.5 0.0 0.12 2.1"),
        ("", "{n}\t{n}\t{a}\t{a}\t{nm}"),
        ("5 0 0. 0. 0 3", "{n} {n} {a} {a} {nm} 0 0 0"),
        ("# Output from CTFFind version 4.1.14", "{n} {nm}0 {nm}0 31.5 0.0 0.12 inf"),
        ("defocusnm", "{nm}"),
        (r"defocus ($\mu$m)", "0.0{nm}"),
        ("defocus,nm", "{nm},0"),
        ("tilt,defocus", "{a},{nm} nm"),
        ("tilt, defocus", "{a},{nm}0"),
        ("tilt,defocus,unit", "{a},{nm},nm"),
        ("# defocus in nm, tilt in deg\ntilt defocus", "{a} {nm}"),
        ("# nm\n# second grid", "{nm}"),
        ("defocus", "{nm} # nm"),
        ("# Pixel size (nm): 0.05", "{nm}0"),
        ("# pixel size units: nm\ntilt,defocus", "{a},{nm}0"),
        ("tilt angle (deg) defocus (nm)", "{a} {nm}"),
        ("Tilt angle Dose Defocus (nm)", "{a} 3 {nm}"),
        ("| tilt | defocus (nm) |\n|---|---|", "| {a} | {nm} |"),
        ("tilt\tdefocus\ndeg\tnm\nstage\tfit", "{a}\t{nm}"),
        ("# defoci - underfocus is positive\ndefocus (nm)", "{nm}"),
        ("# underfocus (-), overfocus (+)\ndefocus (nm)", "-{nm}"),
        ("# overfocus (-)\ndefocus (nm)", "{nm}"),
        ("defocus (nm; negative = under)", "-{nm}"),
        ("TargetDefocus (um)", "-0.0{nm}"),
        ("target_defocus", "{nm}0"),
        ("DF1,DF2,ANGAST", "{nm}0,{nm}0,30"),
        ("defocus max,defocus min", "{nm}0,{nm}0"),
        ("ctf/df1_A,ctf/df2_A,ctf/df_angle_rad", "{nm}0,{nm}0,0.3"),
    ],
)
def test_defoci_come_in_angstroms_of_underfocus(title, form):
    log = Log()
    expected = np.array([210, 220, 230]) + 2.5 * ("DefocusU" in title)
    np.testing.assert_allclose(columns.defocus(table(title, form), log).value, expected)
    assert not log.warnings


@pytest.mark.parametrize(
    ("title", "form", "cause"),
    [
        ("target defocus,measured defocus", "20,{nm}", "which column"),
        ("tilt", "{a}", "which column"),
        ("tilt,defocus", "{a},{nm} or so", "line 2 .* column 'defocus'"),
        ("defocus\n#VALUE!", "{nm}", "line 2 .*VALUE"),
        ("defocus\nabout 20.5", "{nm}", "line 2 .*about"),
        ("defocus\n950", "1,{nm}0", "1,210 on line 3 .* thousands"),
        ("defocus 1;defocus 2", "{nm}0;1.{nm}0", "1.210 on line 2 .* thousands"),
        ("tilt,defocus", '{a}.5,"1,{nm}0"', "1,210 on line 2 .* thousands"),
        ("n,defocus\nTotal,66", "{n},{nm}", "line 2 .* sums up"),
        ("defocus (nm or um)", "{nm}", "several units"),
        ("# Output from CTFFind\n9 200 200 0 0 0 2", "{n} {nm} {nm} 0 0 0 2", "skip or repeat"),
        ("# Output from CTFFind\n4 200 nan 0 0 0 2", "{n} {nm} {nm} 0 0 0 2", "line 2 .* CTFFIND"),
        ("# Output from CTFFind\n# 6 lines per micrograph", "0.1 0.2", "_avrot"),
        ("1 0 0. 0. 0 3", "{n} {n} {a} {a} {nm}", "line 2 .* ctfplotter"),
    ],
)
def test_doubtful_defoci_are_refused(title, form, cause):
    with pytest.raises(InputError, match=cause):
        columns.defocus(table(title, form), Log())


def test_three_decimals_of_an_angle_are_no_thousands():
    found = columns.angles(table("tilt,defocus", "{nm}.125,{nm}0"), Log())
    assert found["tilt_angles"].value.tolist() == [21.125, 22.125, 23.125]


@pytest.mark.parametrize(
    ("title", "first"), [("defocus 2,defocus 1", [21, 210]), ("defocus 200,defocus 20", [210, 21])]
)
def test_titles_that_number_the_images_order_the_defoci(title, first):
    assert columns.defocus(table(title, "{nm}0,{nm}"), Log()).value[0].tolist() == first


@pytest.mark.parametrize(
    ("name", "values"), [("defocus_nm", [21, 22]), ("defocus_stack", [-210, -220])]
)
def test_a_matlab_variables_name_is_its_title(name, values):
    scipy.io.savemat("d.mat", {name: values})
    assert columns.defocus(Path("d.mat"), Log()).value.tolist() == [210, 220]


@pytest.mark.parametrize(
    ("name", "unit", "size"),
    [("tilt_deg", "degrees", 1), ("tilt_rad", "radians", 1), ("tilt_mrad", "radians", 1e-3)],
)
def test_a_matlab_variables_name_gives_the_unit_of_its_angles(name, unit, size):
    scipy.io.savemat("a.mat", {name: [-1.5, 1.5]})
    found = columns.angles(Path("a.mat"), Log())["tilt_angles"]
    assert (found.value.tolist(), found.unit) == (pytest.approx([-1.5 * size, 1.5 * size]), unit)


def test_a_row_of_units_may_hold_unknown_ones():
    Path("t.csv").write_text("dose,C10,tilt\ne/Å^2/s,nm,degrees\n3,-20,-40\n3,-21,5\n", "utf-8")
    found = columns.angles(Path("t.csv"), Log())
    assert found["tilt_angles"].value.tolist() == [-40, 5]
    assert found["defocus"].value.tolist() == [200, 210]


def test_untitled_angles_that_jitter_are_not_taken_for_defoci(load, counts):
    angles = [-20.04, -20.06, 0.04, 0.06, 20, 20]
    np.savetxt("d.txt", np.column_stack([np.round(angles), [100, 200, 110, 210, 120, 220]]))
    series = load(counts, tilt_angles=angles, defocus="d.txt")
    assert series.defocus.tolist() == [[100, 200], [110, 210], [120, 220]]


def test_ctfplotters_ranges_are_interpolated(load, counts):
    Path("s.defocus").write_text("1 3 0.00 20.00 20 2\n4 6 30.00 50.00 26\n")
    assert load(counts, defocus="s.defocus").defocus[:, 0].tolist() == [
        200,
        200,
        220,
        240,
        260,
        260,
    ]


@pytest.mark.parametrize("bad", ["", "ExposureDose = NaN", "ExposureDose = 0"])
def test_a_bad_dose_costs_an_mdoc_only_its_doses(load, counts, bad):
    form = "[ZValue = {n}]\nTiltAngle = {a}\nTargetDefocus = -0.02\nExposureDose = 400"
    path = table("", form, "a.mdoc")
    path.write_text(path.read_text().replace("ExposureDose = 400", bad, 1))
    options = {"mdoc": path, "tilt_angles": None, "defocus": None}
    assert load(counts[:3], dose=1200, **options).tilt_angles.tolist() == ANGLES
    with pytest.warns(UserWarning, match="image 0 .*ExposureDose.*doses were not used"):
        assert load(counts[:3], **options).defocus.tolist() == [[200]] * 3


def test_an_mdoc_that_lost_a_section_line_does_not_lose_the_image(load, counts):
    with pytest.raises(InputError, match=r"line 3 .* second TiltAngle"):
        load(counts[:1], mdoc=table("[ZValue = 0]", "TiltAngle = {a}", "a.mdoc"))


def test_a_spectrums_titles_choose_its_columns_and_its_unit():
    Path("m.csv").write_text("MTF,DQE,frequency (1/pixel)\n1,0.8,0\n0.7,0.6,0.25\n0.3,0.2,0.5\n")
    assert curves.mtf(Path("m.csv")).tolist() == [1, 0.7, 0.3]
    for title, cause in {"q (1/Å)": "per length", "fraction of Nyquist": "is no MTF"}.items():
        Path("m.csv").write_text(f"{title},MTF\n0,1\n0.25,0.7\n0.5,0.3\n", "utf-8")
        with pytest.raises(InputError, match=cause):
            curves.mtf(Path("m.csv"))


@pytest.mark.parametrize(
    "text",
    [
        "defocus (nm),21,22,23",
        "defocus (nm): 21 22 23",
        "defocus_nm = [21, 22, 23];",
        "tilt,-40,0,25\ndefocus (nm),21,22,23",
        'Grid 3\n"tilt","-40","0","25"\n"defocus (nm)","21","22","23"',
        "21 22 23 nm",
        "21\n22\n23\n# all values in nm",
    ],
)
def test_a_unit_holds_wherever_it_stands(text):
    Path("d.txt").write_text(text + "\n")
    assert columns.defocus(Path("d.txt"), Log()).value.tolist() == [210, 220, 230]


def test_lines_of_different_quantities_are_no_rows_of_defoci():
    Path("d.txt").write_text("dose (e/A2),3,3,3\ndefocus,21,22,23\n")
    with pytest.raises(InputError, match="different quantities"):
        columns.defocus(Path("d.txt"), Log())


def test_a_list_in_brackets_keeps_its_ends():
    Path("a.txt").write_text("angles = [-40, 0, 25]\n")
    assert columns.angles(Path("a.txt"), Log())["tilt_angles"].value.tolist() == ANGLES


def test_a_title_of_two_signs_draws_a_warning():
    log = Log()
    assert columns.defocus(table("defocus C1 (nm)", "{nm}"), log).value[0] == 210
    assert "positive for underfocus" in log.warnings[0]


def test_ctfplotters_inverted_angles_are_turned_back(load, counts):
    Path("s.defocus").write_text("16 0 0. 0. 0 3\n1 1 20 20 21\n2 2 0 0 22\n3 3 -20 -20 23\n")
    series = load(counts[:3], tilt_angles=[-20, 0, 20], defocus="s.defocus")
    assert series.defocus.tolist() == [[210], [220], [230]]


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [
        ("TargetDefocus = 0", "0 throughout"),
        ("TargetDefocus = -1\nRotationAngle = 175.3", "RotationAngle 175.3.*taken to be y"),
    ],
)
def test_what_an_mdoc_leaves_open_is_said(load, counts, keys, doubt):
    path = table("", "[ZValue = {n}]\nTiltAngle = {a}\n" + keys, "a.mdoc.txt")
    with pytest.warns(UserWarning, match=doubt):
        load(counts[:3], tilt_angles=path, defocus=None)


@pytest.mark.parametrize(
    ("name", "title", "warned"),
    [
        ("defocus_nm.txt", "", True),
        ("df (µm).csv", "defocus", True),
        ("defocus_nm.txt", "defocus (Å)", False),
        ("gold_5_nm.txt", "", False),
        ("vacuum.txt", "", False),
    ],
)
def test_a_unit_in_the_name_of_a_file_is_pointed_out(name, title, warned):
    log = Log()
    assert columns.defocus(table(title, "{nm}", name), log).value.tolist() == [21, 22, 23]
    assert ["taken as Å" in warning for warning in log.warnings] == [True] * warned


def test_file_names_that_are_comments_are_pointed_out():
    log = Log()
    tilts = columns.angles(table("tilt,file", "{a},scan #{n}.tif"), log)["tilt_angles"]
    assert tilts.value.tolist() == ANGLES
    assert any("follow a #" in warning for warning in log.warnings)


@pytest.mark.parametrize(
    "text",
    [
        "(-40, 0, 25)",
        "{-40, 0, 25}",
        "array([-40,   0,  25])",
        "tilts = np.array([-40., 0., 25.])",
        '{"tilt_angles": [-40, 0, 25]}',
        "tilts:\n- -40\n- 0\n- 25",
        "n dose tilt\n1 - -40\n2 - 0\n3 - 25",
        "tilt\n-40 ± 0.1\n0±0.1\n25 +/- 0.1",
        "tilt,dose\n-40 ± 1,30\n0 ± 1,30\n25 ± 1,30",
    ],
)
def test_brackets_bullets_and_error_bars_cost_no_value(text):
    Path("t.txt").write_text(text, "utf-8")
    log = Log()
    assert columns.angles(Path("t.txt"), log)["tilt_angles"].value.tolist() == ANGLES
    assert not log.warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("100 2O0 300", "'2O0' among its numbers"),
        ("100 200 nan", "'nan' among its numbers"),
        ("100,,300", "'' among its numbers"),
        ("100 to 300 step 100", "'to' among its numbers"),
        ("0 ±100 ±200", "'±100' among its numbers"),
        ("- 200\n0\n200\n400", "line 1 .* dash apart"),
        ("n defocus\n1 - 200\n2 - 400", "line 2 .* dash apart"),
        ("defocus,side\n200,under\n400,over", "line 3 .* 'over', against"),
        ("-20 nm underfocus\n-40 nm underfocus", "line 1 .* 'underfocus', against"),
        ("defocus 1 (nm),defocus 2\n21,40\n22,41", "'defocus 2' .* has no unit"),
    ],
)
def test_no_value_and_no_sign_is_dropped_in_silence(text, cause):
    Path("t.txt").write_text(text, "utf-8")
    with pytest.raises(InputError, match=cause):
        columns.defocus(Path("t.txt"), Log())


def test_a_unit_is_found_behind_in_without_a_blank():
    assert columns.defocus(table("DefocusInNm", "{nm}"), Log()).value.tolist() == [210, 220, 230]


@pytest.mark.parametrize(
    ("title", "doubt"),
    [
        ("tilt (0.1 deg),defocus", "(0.1 deg) in t.csv is unknown, and was taken as degrees"),
        ("tilt [gon],defocus", "(gon) in t.csv is unknown"),
        ("tilt,defocus (bohr)", "(bohr) in t.csv is unknown, and was taken as 1 Å"),
        ("tilt,defocus (nm) [x10]", "(x10) in t.csv is unknown, and was taken as 10 Å"),
        ("tilt,relative defocus", "taken for the whole defocus"),
        ("tilt (nominal),defocus (measured)", None),
        ("tilt (3 views),defocus (TS_01)", None),
    ],
)
def test_a_title_that_is_not_followed_is_pointed_out(title, doubt):
    log = Log()
    columns.angles(table(title, "{a},{nm}"), log)
    assert [doubt in warning for warning in log.warnings] == [True] * bool(doubt)


@pytest.mark.parametrize(
    ("title", "form"),
    [
        ("# Output from CTFFind", "{n} {nm}0 {nm}0 31 1.4 0.1 4"),
        ("4 0 0. 0. 0 3", "{n} {n} {a} {a} {nm} 80"),
        ("5 0 0. 0. 0 3", "{n} {n} {a} {a} {nm} {nm} 0 80"),
    ],
)
def test_a_fitted_phase_shift_is_not_dropped_in_silence(title, form):
    log = Log()
    assert columns.defocus(table(title, form), log).value.tolist() == [210, 220, 230]
    assert ["phase plate" in warning for warning in log.warnings] == [True]


@pytest.mark.parametrize("title", ["exclude", "Use", "is_bad", "skip view"])
@pytest.mark.parametrize(
    ("marks", "told"),
    [("010", True), ("yny", True), (["", "x", ""], True), (["", "1", ""], True), ("000", False)],
)
def test_a_column_that_selects_rows_is_not_passed_over_in_silence(title, marks, told):
    rows = "".join(f"{angle},{mark}\n" for angle, mark in zip(ANGLES, marks, strict=True))
    Path("t.csv").write_text(f"tilt,{title}\n{rows}")
    log = Log()
    assert columns.angles(Path("t.csv"), log)["tilt_angles"].value.tolist() == ANGLES
    assert [f"{title!r} of t.csv was not applied" in text for text in log.warnings] == [True] * told


@pytest.mark.parametrize("comma", [",", ", "])
def test_a_word_behind_a_comma_is_a_slip_unless_its_column_has_a_title(comma):
    Path("t.csv").write_text("tilt,note\n-40,\n0.0E+00,(blurred)\n25,\n".replace(",", comma))
    assert columns.angles(Path("t.csv"), Log())["tilt_angles"].value.tolist() == ANGLES
    Path("t.csv").write_text("tilt, deg\n-40\n0,O5\n25\n")
    with pytest.raises(InputError, match="line 3"):
        columns.angles(Path("t.csv"), Log())
