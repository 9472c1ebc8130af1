"""Read and write the Cα trace of a PDB or mmCIF structure, with the residues that name its atoms."""

import gzip
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gemmi
import numpy as np

from rec_dist.errors import CorruptError, InputError
from rec_dist.media.array.read import ArraySource
from rec_dist.media.base import (
    Metadata,
    Reader,
    Source,
    first_line,
    pack_blob,
    reading,
    replacing,
    unpack_blob,
)
from rec_dist.media.detect import decode_text
from rec_dist.media.protein import b_factors
from rec_dist.records import Region, Signal

_MAX_TEXT_BYTES = 2**31
_LETTERS = "ACDEFGHIKLMNPQRSTVWY"
_NAMES = dict(zip(_LETTERS, gemmi.expand_one_letter_sequence(_LETTERS, gemmi.ResidueKind.AA), strict=True))
_LETTER_OF_NAME = {name: letter for letter, name in _NAMES.items()}
_OTHER = "?"
_PDB_COORDINATES = re.compile(r"(?: *[-+]?(?:\d+\.?\d*|\.\d+) *)")


@dataclass(frozen=True)
class Residue:
    model: int
    chain: str
    segment: str
    number: int
    insertion: str
    name: str
    hetero: bool


def open_protein(path: Path) -> Source:
    with reading(path, "a protein structure"):
        structure, is_cif = _parse(path)
    residues, atoms, alternates = _trace(structure)
    if not atoms:
        raise InputError(f"{path}: has no Cα atoms, and only the Cα trace of a protein can be coded")
    coordinates = np.array([atom.pos.tolist() for atom in atoms], np.float32)
    if not np.isfinite(coordinates).all():
        residue = residues[int(np.isfinite(coordinates).all(axis=1).argmin())]
        raise InputError(f"{path}: residue {residue.chain} {residue.number} has no coordinates for its Cα")
    notes = [f"{len(atoms):,} Cα atoms are kept, without occupancies or the header"]
    if others := sum(model.count_atom_sites() for model in structure) - len(atoms) - alternates:
        notes.append(
            f"{others:,} other atoms are left out: the rest of the backbone, side chains, and any ligands,"
            " nucleic acids and water"
        )
    if alternates:
        notes.append(f"{alternates:,} alternate Cα locations are left out; the most occupied one is kept")
    blobs, values = {"residues": _pack_residues(residues)}, np.array([atom.b_iso for atom in atoms])
    if not b_factors.can_pack(values):
        notes.append("the B-factors are left out, since some are not numbers or are beyond a million")
    elif values.any():
        blobs["b_factors"] = b_factors.pack(values)
    metadata = Metadata({"cif": True} if is_cif else {}, blobs)
    return ArraySource(coordinates, str(path), "protein", metadata, notes)


def _parse(path: Path) -> tuple[gemmi.Structure, bool]:
    with path.open("rb") as file:
        zipped = file.peek(2).startswith(b"\x1f\x8b")
        stream, data = gzip.GzipFile(fileobj=file) if zipped else file, bytearray()
        while block := stream.read(1 << 24):
            data += block
            if len(data) > _MAX_TEXT_BYTES:
                raise InputError(f"{path}: is over the limit of {_MAX_TEXT_BYTES:,} bytes of text")
    # One character for one, so that an accent in a remark moves no column.
    text = decode_text(bytes(data)).encode("ascii", "replace").decode()
    if not re.search(r"^\s*_atom_site\.", text, re.M | re.I):
        _check_columns(path, text)
        return gemmi.read_pdb_string(text + "\n"), False
    blocks = [block for block in gemmi.cif.read_string(text) if len(block.find_values("_atom_site.Cartn_x"))]
    if len(blocks) != 1:
        raise InputError(f"{path}: has {len(blocks)} data blocks with coordinates, and needs exactly one")
    return gemmi.make_structure_from_block(blocks[0]), True


def _check_columns(path: Path, text: str) -> None:
    """gemmi would read a shifted or mistyped coordinate as another number, and skip an indented atom."""
    for number, line in enumerate(text.split("\n"), 1):
        if re.match(r"\s*(ATOM|HETATM)[\s\d]", line) and (line[0].isspace() or " CA" in line[:24]):
            columns = (line[start : start + 8] for start in (30, 38, 46))
            if line[0].isspace() or len(line) < 54 or not all(map(_PDB_COORDINATES.fullmatch, columns)):
                raise InputError(f"{path}: line {number} does not have its coordinates in columns 31 to 54")


def _alpha_carbons(residue: gemmi.Residue) -> list[gemmi.Atom]:
    """A calcium ion is called CA too, and so are carbons of some ligands."""
    atoms = [atom for atom in residue if atom.name == "CA"]
    known = gemmi.find_tabulated_residue(residue.name)
    if not atoms or (known is not None and known.is_amino_acid()):
        return atoms
    backbone = residue.het_flag == "A" or {"N", "C"} <= {atom.name for atom in residue}
    return atoms if backbone and residue.name != "CA" and atoms[0].element.name == "C" else []


def _trace(structure: gemmi.Structure) -> tuple[list[Residue], list[gemmi.Atom], int]:
    """Each residue with its Cα, and how many alternates lost to a more occupied or an earlier one."""
    residues: list[Residue] = []
    atoms: list[gemmi.Atom] = []
    alternates = 0
    for model in structure:
        for chain in model:
            for found in chain:
                number, insertion = found.seqid.num or 0, found.seqid.icode.strip()
                for atom in _alpha_carbons(found):
                    hetero = found.het_flag == "H"
                    residue = Residue(
                        model.num, chain.name, found.segment, number, insertion, found.name, hetero
                    )
                    # Alternates may even be different amino acids, listed one after the other.
                    if atoms and atom.has_altloc() and _place(residue) == _place(residues[-1]):
                        alternates += 1
                        if atom.occ > atoms[-1].occ:
                            residues[-1], atoms[-1] = residue, atom
                    else:
                        residues.append(residue)
                        atoms.append(atom)
    return residues, atoms, alternates


def _place(residue: Residue) -> Residue:
    return replace(residue, name="", hetero=False)


def _pack_residues(residues: Sequence[Residue]) -> bytes:
    """JSON of runs with consecutive numbers: ``[model, chain, segment, first, insertion, letters, *others]``.

    Each ``?`` among the letters takes the next ``[name, hetero]`` of the others.
    """

    def run_of(indexed: tuple[int, Residue]) -> Residue:
        return replace(_place(indexed[1]), number=indexed[1].number - indexed[0])

    runs = []
    for _, group in itertools.groupby(enumerate(residues), run_of):
        run = [residue for _, residue in group]
        letters = [_OTHER if each.hetero else _LETTER_OF_NAME.get(each.name, _OTHER) for each in run]
        others = [
            [each.name, int(each.hetero)] for each, mark in zip(run, letters, strict=True) if mark == _OTHER
        ]
        first = run[0]
        runs.append(
            [
                first.model,
                first.chain,
                first.segment,
                first.number,
                first.insertion,
                "".join(letters),
                *others,
            ]
        )
    return pack_blob(json.dumps(runs, separators=(",", ":")).encode())


def unpack_residues(blob: bytes) -> Iterator[Residue]:
    for model, chain, segment, first, insertion, letters, *others in json.loads(unpack_blob(blob)):
        for number, letter in enumerate(letters, first):
            name, hetero = others.pop(0) if letter == _OTHER else (_NAMES[letter], False)
            yield Residue(model, chain, segment, number, insertion, name, bool(hetero))


def write_protein(
    path: Path, signal: Signal, metadata: Metadata, read: Reader, tile_shape: tuple[int, ...], region: Region
) -> list[str]:
    zipped = path.suffix.lower() == ".gz"
    suffix = Path(path.stem if zipped else path.name).suffix.lower()
    if suffix not in (".pdb", ".ent", ".cif", ".mmcif"):
        raise InputError(f"{path}: a protein can be written as .pdb or .cif, with or without .gz, or as .npy")
    if "residues" not in metadata.blobs:
        raise InputError(f"{path}: these coordinates came as an array with no residues; write them as .npy")
    residues = list(itertools.islice(unpack_residues(metadata.blobs["residues"]), signal.shape[0] + 1))
    if len(residues) != signal.shape[0]:
        raise CorruptError(f"{path}: the stored residues do not match the stored atoms")
    coordinates = read((region[0], slice(0, 3)))
    blob = metadata.blobs.get("b_factors")
    values = (b_factors.unpack(blob, len(residues)) if blob else np.zeros(len(residues)))[region[0]]
    structure, notes = _structure(residues[region[0]], coordinates, values), []
    if suffix in (".cif", ".mmcif"):
        groups = gemmi.MmcifOutputGroups(True, cell=False, symmetry=False, auth_all=True)
        text = structure.make_mmcif_document(groups).as_string()
    else:
        if values.min() < -99.99:
            raise InputError(f"{path}: the B-factors do not fit the columns of PDB; use .cif")
        if np.abs(values.clip(max=999.99).round(2) - values).max() > 1e-6:
            notes.append("PDB holds B-factors to 0.01 and up to 999.99; .cif holds them as they are kept")
        text = _pdb_text(path, structure, residues, coordinates)
    with replacing(path) as temporary:
        temporary.write_bytes(gzip.compress(text.encode(), mtime=0) if zipped else text.encode())
    return notes


def _pdb_text(
    path: Path, structure: gemmi.Structure, residues: list[Residue], coordinates: np.ndarray
) -> str:
    too_long = any(len(each.name) > 3 or len(each.chain) > 2 or each.number < -999 for each in residues)
    if too_long or coordinates.min() < -999.999 or coordinates.max() > 9999.999:
        raise InputError(f"{path}: the names or coordinates do not fit the columns of PDB; use .cif")
    try:
        return structure.make_pdb_string(gemmi.PdbWriteOptions(cryst1_record=False))
    except RuntimeError as error:
        raise InputError(f"{path}: {first_line(error)}; use .cif") from error


def _structure(residues: Sequence[Residue], coordinates: np.ndarray, values: np.ndarray) -> gemmi.Structure:
    structure = gemmi.Structure()
    structure.name = "trace"
    rows = zip(residues, coordinates.astype(np.float64).round(3).tolist(), values.tolist(), strict=True)
    for model_number, model_rows in itertools.groupby(rows, lambda row: row[0].model):
        model = gemmi.Model(model_number)
        for chain_name, chain_rows in itertools.groupby(model_rows, lambda row: row[0].chain):
            chain = gemmi.Chain(chain_name)
            chain.append_residues([_gemmi_residue(*row) for row in chain_rows])
            model.add_chain(chain)
        structure.add_model(model)
    structure.setup_entities()
    return structure


def _gemmi_residue(residue: Residue, position: Any, b_factor: float) -> gemmi.Residue:
    atom = gemmi.Atom()
    atom.name, atom.element, atom.pos = "CA", gemmi.Element("C"), gemmi.Position(*position)
    atom.occ, atom.b_iso = 1.0, b_factor
    built = gemmi.Residue()
    built.name, built.segment, built.het_flag = residue.name, residue.segment, "H" if residue.hetero else "A"
    built.seqid, built.entity_type = (
        gemmi.SeqId(residue.number, residue.insertion or " "),
        gemmi.EntityType.Polymer,
    )
    built.add_atom(atom)
    return built
