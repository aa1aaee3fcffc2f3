"""CIF files on their way to ASE, which reads FE as fluorine and wraps every atom into the cell."""

from __future__ import annotations

import io
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime import checks
from ..runtime.checks import InputError
from . import elements
from .text import plain, read_lines

if TYPE_CHECKING:
    import ase

_SYMBOLS = "_atom_site_type_symbol"
_LABELS = "_atom_site_label"
# Each of these has several tags, from the dictionary's old and new versions.
_OPERATIONS = "_(space_group_symop_operation|symmetry_equiv_pos_as)_xyz"
_NUMBER = "_space_group_it_number|_symmetry_int_tables_number"
_NAME = "(_symmetry)?_space_group_name_h-m(_alt|_ref|_full)?"
_HALL = "(_symmetry)?_space_group_name_hall"
_CODE = "_space_group_it_coordinate_system_code|_symmetry_space_group_setting"
# The monoclinic and orthorhombic groups, whose numbers do not tell their axes.
_SEVERAL_AXES = range(3, 75)
# In Å. Images of a site within the first are one atom, and rounding moves no site by the second.
_SAME_ATOM = 0.5
_ROUNDING = 0.05
# What follows a group's name: its origin (1 or S, 2 or Z), or hexagonal or rhombohedral axes.
_CHOICE = re.compile(r"\s*:\s*([12HR])$|\s+([SZHR])$", re.IGNORECASE)


def read(path: Path) -> ase.Atoms:
    """The cell's atoms in the last block that has any."""
    from ase.io.cif import CIFBlock, parse_cif

    text = "\n".join(map(plain, read_lines(path)))
    if re.search(r"^\s*_atom_site\.cartn_x", text, re.IGNORECASE | re.MULTILINE):
        raise InputError(f"{path} is in the format PDBx/mmCIF", "save it as PDB or XYZ")
    blocks = [
        {tag.replace(".", "_"): value for tag, value in block.items()}
        for block in parse_cif(io.StringIO(text))
    ]
    blocks = [tags for tags in blocks if _tag(tags, "_atom_site_(fract|cartn)_x") is not None]
    if not blocks:
        raise InputError(f"{path} holds no structure", "check that it is the right file")
    tags = blocks[-1]
    remarks = [f"has {len(blocks)} structures, of which the last was taken"] * (len(blocks) > 1)
    remarks += _put_elements(path, tags) + _put_symmetry(path, tags)
    listed = CIFBlock("", tags).get_unsymmetrized_structure()
    if listed.cell.rank == 3:
        remarks += _put_special_positions(tags, listed)
    atoms: ase.Atoms = CIFBlock("", tags).get_atoms()
    group = atoms.info.pop("spacegroup", None)  # It has the operations, but the name P1.
    if group is not None:
        atoms.info |= _space_group(tags["_space_group_symop_operation_xyz"])
    if group is not None and group.nsymop == 1 and len(atoms) == len(listed):
        atoms.positions = listed.positions  # A particle may reach across the cell's faces.
    for remark in remarks:
        checks.warn(f"{path} {remark}")
    return atoms


def _space_group(operations: list[str]) -> dict[str, Any]:
    """ASE's entry for the group of these operations, if they are those of a known setting."""
    import gemmi
    from ase.spacegroup.spacegroup import spacegroup_from_data

    with suppress(RuntimeError, ValueError):
        found = gemmi.find_spacegroup_by_ops(gemmi.GroupOps([*map(gemmi.Op, operations)]))
        if found is not None:
            listed = {"centrosymmetric": False, "subtrans": [(0, 0, 0)], "sitesym": operations}
            return {"spacegroup": spacegroup_from_data(found.number, setting=1, **listed)}
    return {}


def _tag(tags: dict[str, Any], pattern: str) -> Any:
    """The value of a tag, unless it is one of the marks for an unknown one."""
    values = (value for tag, value in tags.items() if re.fullmatch(pattern, tag))
    return next((value for value in values if value not in ("?", ".", "")), None)


def _put_elements(path: Path, tags: dict[str, Any]) -> list[str]:
    """Give each site its symbol as ASE knows it, and say which were guessed."""
    symbols = []
    guesses = {}
    for label in map(str, tags.get(_SYMBOLS) or tags.get(_LABELS) or ["?"]):
        symbol = elements.stated(label)
        if symbol is None or (_SYMBOLS not in tags and label[:2].isupper() and len(symbol) > 1):
            symbol = guesses[label] = elements.guessed(label)
        if symbol is None:
            raise elements.unknown(str(path), label, f"put its symbol into {_SYMBOLS}")
        symbols.append(symbol)
    tags[_SYMBOLS] = symbols
    listed = ", ".join(f"{label[:20]} as {symbol}" for label, symbol in list(guesses.items())[:4])
    return [f"has labels in place of elements; they were read with {listed}"] if guesses else []


def _put_symmetry(path: Path, tags: dict[str, Any]) -> list[str]:
    """Leave ASE a list of operations and nothing else of the group, and say what was assumed."""
    operations = _tag(tags, _OPERATIONS) or _hall_operations(tags)
    remarks: list[str] = []
    if not operations and _tag(tags, f"{_NUMBER}|.*space_group.*_name_.*"):
        operations, remarks = _named_operations(path, tags)
    for tag, value in list(tags.items()):
        if value in ("?", ".") or re.match("_space_group|_symmetry", tag):
            del tags[tag]
    tags["_space_group_it_number"] = 1  # For another, ASE may add an inversion at the origin.
    tags["_space_group_symop_operation_xyz"] = operations or ["x,y,z"]
    return remarks


def _hall_operations(tags: dict[str, Any]) -> list[str]:
    """Those of the Hall symbol, which leaves no choice of origin or axes; or none."""
    import gemmi

    if symbol := _tag(tags, _HALL):
        with suppress(RuntimeError, ValueError):
            return [operation.triplet() for operation in gemmi.symops_from_hall(str(symbol))]
    return []


def _named_operations(path: Path, tags: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Those of the group's name, or else of its number; and what was assumed."""
    import gemmi
    from ase.io.cif import CIFBlock

    def refusal(fault: str) -> InputError:
        return InputError(
            f"{path} lists no symmetry operations, and {fault}",
            "add the loop _space_group_symop_operation_xyz, or give the group's name in a form "
            "such as 'P 1 21/n 1' in _space_group_name_H-M_alt",
        )

    full_name = str(_tag(tags, _NAME) or "").strip()
    name = _CHOICE.sub("", full_name)
    code = str(_tag(tags, _CODE) or "").lower()
    choice = full_name.removeprefix(name).strip(": ").lower() or code[:1]
    number = int(_tag(tags, _NUMBER) or 0)
    name = re.sub(r"^([PFI] *[mnad]) *3", r"\1 -3", name)  # Old cubic names, as Fm3m, have no bar.
    group = gemmi.find_spacegroup_by_name(re.sub("[()]", "", name))
    doubtful = False
    if number and (group is None or group.number != number):
        group = gemmi.find_spacegroup_by_number(number)
        doubtful = bool(name) or number in _SEVERAL_AXES
    if group is None:
        stated = str(_tag(tags, ".*space_group.*_name_.*") or number)
        raise refusal(f"its space group {stated[:30]!r} is unknown")
    cell = CIFBlock("", tags).get_cell()
    used = group.hm
    if group.ext in "HR":
        axes = "H" if abs(cell.angles()[2] - 120) < 0.01 else "R"
        group = gemmi.find_spacegroup_by_name(f"{group.hm}:{axes}")
    elif group.ext in "12":
        origin = 2 if choice in ("2", "z") else 1
        group = gemmi.find_spacegroup_by_name(f"{group.hm}:{origin}")
        used += f" in its setting {origin}"
        doubtful = doubtful or choice not in ("1", "2", "s", "z")
    doubtful = doubtful or code.lstrip("12hr") not in ("", group.qualifier or "abc")
    operations = list(group.operations())
    rotations = np.array([operation.rot for operation in operations]) / gemmi.Op.DEN
    metric = cell.array @ cell.array.T
    strain = np.abs(rotations.transpose(0, 2, 1) @ metric @ rotations - metric)
    if (strain > 0.01 * np.outer(cell.lengths(), cell.lengths())).any():
        raise refusal(f"its cell does not have the symmetry of {group.hm}")
    remark = f"lists no symmetry operations; those of {used} were taken"
    return [operation.triplet() for operation in operations], [remark] * doubtful


def _put_special_positions(tags: dict[str, Any], listed: ase.Atoms) -> list[str]:
    """Move each site to the mean of its close images, which ASE then takes for one atom."""
    from ase.io.cif import CIFBlock

    operations = CIFBlock("", tags).get_spacegroup(subtrans_included=True).get_symop()
    cell = listed.cell.array
    reach = min(_SAME_ATOM, listed.cell.lengths().min() / 10)  # A cell in nm keeps its atoms.
    sites = listed.get_scaled_positions(wrap=False)
    for _ in range(4):  # A ring of images may be wider than the reach, and shrinks in steps.
        total = np.zeros_like(sites)
        count = np.zeros((len(sites), 1))
        for rotation, translation in operations:
            offsets = sites @ rotation.T + translation - sites
            offsets -= offsets.round()
            close = np.linalg.norm(offsets @ cell, axis=1, keepdims=True) < reach
            total += close * offsets
            count += close
        sites = sites + total / count.clip(1)
    for axis, values in zip("xyz", sites.T, strict=True):
        tags[f"_atom_site_fract_{axis}"] = values.tolist()
    moved = np.linalg.norm(sites @ cell - listed.positions, axis=1).max()
    remark = f"has sites up to {moved:.2g} Å off a special position; each became one atom on it"
    return [remark] if moved > _ROUNDING else []
