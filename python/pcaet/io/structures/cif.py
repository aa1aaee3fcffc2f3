"""CIF files of crystals, through gemmi. ASE would read FE as fluorine, and guess the setting."""

import re
from pathlib import Path
from typing import Any

import gemmi
import numpy as np
from ase import Atoms

from ...runtime import checks
from ...runtime.checks import InputError
from . import elements

# The monoclinic and orthorhombic groups, whose numbers do not tell their axes.
_SEVERAL_AXES = range(3, 75)


def read(path: Path, lines: list[str]) -> Atoms:
    """The cell's atoms in the last block that has any."""
    # The dictionary's newer version has a dot in each tag, and users put blanks in a block's name.
    document = gemmi.cif.read_string(
        re.sub(r"(?m)^(\s*_\w+)\.|^(data_\S*) .*", r"\1\2_", "\n".join(lines))
    )
    blocks = [block for block in document if block.find("_atom_site_", ["label", "fract_x"])]
    if not blocks:
        raise InputError(
            f"{path} holds no structure",
            "give each site an _atom_site_label and fractional coordinates; save PDBx/mmCIF as PDB",
        )
    if len(blocks) > 1:
        checks.warn(f"{path} has {len(blocks)} structures, of which the last was taken")
    block = blocks[-1]
    crystal = gemmi.make_small_structure_from_block(block)
    table = block.find("_atom_site_fract_", [*"xyz"])
    element = elements.stated if block.find_values("_atom_site_type_symbol") else elements.named
    for site, row in zip(crystal.sites, table, strict=True):
        if not (symbol := element(site.type_symbol)):
            raise elements.unknown(path, site.type_symbol, "give it in _atom_site_type_symbol")
        site.type_symbol = symbol
        if np.isnan(sum(map(gemmi.cif.as_number, row)) + crystal.cell.volume):
            raise InputError(
                f"the cell or {site.label} in {path} is no number", "use decimal points"
            )
    _set_symmetry(path, crystal, block.as_string())
    # Refuse symmetry copies that are too close for two atoms, yet too far apart for mere rounding.
    near = elements.SHORTEST_BOND
    within = crystal.cell.is_special_position
    places = (site.orth(crystal.cell) for site in crystal.sites)
    if any(within(place, near) > within(place, near / 5) for place in places):
        raise InputError(
            f"{path} has a site within {near} Å of its images by symmetry",
            "put it on its special position, or give the cell in Å",
        )
    # Of the elements that share a site, the most frequent stands for it.
    shared = {
        (*site.fract,): site
        for site in sorted(crystal.get_all_unit_cell_sites(), key=lambda site: site.occ)
    }
    sites = shared.values()
    atoms = Atoms(
        [site.type_symbol for site in sites],
        [site.orth(crystal.cell).tolist() for site in sites],
    )
    atoms.set_array("occupancy", np.array([site.occ for site in sites]))
    if crystal.cell.is_crystal():
        atoms.cell, atoms.pbc = crystal.cell.parameters, True
    if crystal.cell.images:  # In P1 a particle may reach across the cell's faces.
        atoms.wrap()
    return atoms


def _set_symmetry(path: Path, crystal: Any, text: str) -> None:
    """From the operations, the Hall symbol, or a name or number that allows one setting."""
    # Older files have P2(1)/n, and cubic names such as Fm3m without the bar.
    name = re.sub(r"^([PFI] *[mnad]) *3", r"\1 -3", re.sub("[()]", "", crystal.spacegroup_hm))
    crystal.spacegroup_hm = name
    crystal.determine_and_set_spacegroup("S.H1N")
    stated = re.search(r"(?i)(space_group\w*_(name\S*|number)|tables_number)\s+[^?.\s]", text)
    group = crystal.spacegroup
    if crystal.symops or not stated:
        # gemmi passes over a list that it cannot use.
        if len(crystal.symops) <= len(crystal.cell.images) + 1:
            return
        fault = "its operations are no group"
    elif not group or crystal.check_spacegroup():
        fault = "its space group is unknown, or is not that of its number"
    elif not crystal.cell.is_compatible_with_spacegroup(group, 0.01 * crystal.cell.a**2):
        fault = f"its cell does not have the symmetry of {group.hm}"
    elif not crystal.spacegroup_hall and (
        (group.ext in "12" and ":" not in name)
        or (not name and group.number in _SEVERAL_AXES)
        or re.search("(?i)coordinate_system_code|space_group_setting", text)
    ):
        fault = f"it leaves open the origin or the axes of {group.hm}"
    else:
        return
    raise InputError(
        f"the symmetry of {path} is in doubt: {fault}",
        "list all in the loop _space_group_symop_operation_xyz, or give only the group's full "
        "name, such as 'P 1 21/n 1' or 'F d -3 m :1', in _space_group_name_H-M_alt",
    )
