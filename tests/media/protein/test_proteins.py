import gzip

import gemmi
import numpy as np
import pytest
from support.media import atom_line, copy, helix_pdb, load, saved

from rec_dist.errors import InputError
from rec_dist.media import sinks


def model_text(shift):
    return "".join(
        [
            atom_line("N", "GLY", "A", -1, (0, 0, 0)),
            atom_line("CA", "GLY", "A", -1, (1 + shift, 0, 0)),
            atom_line("CA", "SER", "A", 0, (2, 0, 0), altloc="A", occupancy=0.3),
            atom_line("CA", "SER", "A", 0, (3, 0, 0), altloc="B", occupancy=0.7),
            atom_line("CA", "TRP", "A", 0, (4, 0, 0), icode="A"),
            atom_line("CA", "MSE", "A", 52, (5, 0, 0), record="HETATM"),
            atom_line("CA", "PRO", "A", 53, (6, 0, 0), altloc="A", occupancy=0.5),
            atom_line("CA", "LEU", "A", 53, (7, 0, 0), altloc="B", occupancy=0.5),
            "TER\n",
            atom_line("CA", "HIE", "B", 1, (-123.456, 0, 0)),
            "TER\n",
            atom_line("CA", "CA", "B", 200, (9, 0, 0), record="HETATM"),
            atom_line("O", "HOH", "B", 201, (10, 0, 0), record="HETATM"),
        ]
    )


PDB = "".join(f"MODEL     {number:>4}\n{model_text(number)}ENDMDL\n" for number in (1, 4)) + "END\n"
CIF = gemmi.read_pdb_string(PDB).make_mmcif_document().as_string()
EXPECTED = [
    (number, *row)
    for number in (1, 4)
    for row in [
        ("A", "-1", "GLY", "A", 1 + number),
        ("A", "0", "SER", "A", 3),
        ("A", "0A", "TRP", "A", 4),
        ("A", "52", "MSE", "H", 5),
        ("A", "53", "PRO", "A", 6),
        ("B", "1", "HIE", "A", -123.456),
    ]
]


def rows(path):
    return [
        (
            model.num,
            each.chain.name,
            str(each.residue.seqid),
            each.residue.name,
            each.residue.het_flag,
            each.atom.pos.x,
        )
        for model in gemmi.read_structure(str(path))
        for each in model.all()
    ]


@pytest.mark.parametrize(("name", "text"), [("a.pdb", PDB), ("a.cif", CIF)], ids=["pdb", "cif"])
@pytest.mark.parametrize("output", ["b.pdb", "b.cif", "b.cif.gz"])
def test_the_trace_survives_with_its_names(tmp_path, name, text, output):
    copy(saved(tmp_path / name, text.encode()), tmp_path / output)
    assert rows(tmp_path / output) == EXPECTED


def test_notes_count_what_is_left_out(tmp_path):
    source = load(saved(tmp_path / "a.cif", CIF.encode()))[1]
    assert [note.split()[:2] for note in source.notes] == [["12", "Cα"], ["6", "other"], ["4", "alternate"]]
    assert sinks.default_suffix(source.signal, source.metadata) == ".cif"


@pytest.mark.parametrize("text", [PDB, CIF], ids=["pdb", "cif"])
@pytest.mark.parametrize(
    ("name", "spell"),
    [
        ("A.PDB.GZ", lambda text: gzip.compress(text.encode())),
        ("A.CIF", lambda text: text.replace("\n", "\r\n").encode()),
        ("a.ent", lambda text: text.replace("\n", "\r").encode()),
        ("a.pdb", lambda text: text.encode("utf-8-sig")),
        ("a.cif", lambda text: text.encode("utf-16")),
        ("a.pdb1", lambda text: "\n".join(line.rstrip() for line in text.splitlines()).encode()),
    ],
)
def test_every_spelling_reads_the_same(tmp_path, text, name, spell):
    (expected, plain), (samples, source) = (
        load(saved(tmp_path / "plain.pdb", text.encode())),
        load(saved(tmp_path / name, spell(text))),
    )
    np.testing.assert_array_equal(samples, expected)
    assert source.metadata == plain.metadata


def test_a_calcium_ion_is_told_from_a_carbon_without_the_element_column(tmp_path):
    bare = "\n".join(line[:54] for line in model_text(0).splitlines())
    assert len(load(saved(tmp_path / "a.pdb", bare.encode()))[0]) == 6


def test_names_too_long_for_pdb_are_not_cut(tmp_path):
    structure = gemmi.read_pdb_string(helix_pdb())
    structure[0][0].name = "ABCD"
    path = saved(tmp_path / "a.cif", structure.make_mmcif_document().as_string().encode())
    with pytest.raises(InputError, match=r"use \.cif"):
        copy(path, tmp_path / "b.pdb")
    copy(path, tmp_path / "b.cif")
    assert rows(tmp_path / "b.cif") == rows(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (atom_line("P", "DA", "A", 1, (0, 0, 0)).encode(), "no Cα"),
        (PDB.replace("   4.000", "   4,000").encode(), "line 6"),
        (PDB.replace("ATOM ", " ATOM").encode(), "line 2"),
        (PDB[:135].encode(), "line 3"),
        (CIF.replace("-123.456", "?").encode(), "B 1 has no coordinates"),
        (gzip.compress(PDB.encode())[:-20], "cannot be read"),
    ],
    ids=range(6),
)
def test_a_file_that_would_be_misread_is_refused(tmp_path, data, message):
    with pytest.raises(InputError, match=rf"a\.pdb: .*{message}"):
        load(saved(tmp_path / "a.pdb", data))
