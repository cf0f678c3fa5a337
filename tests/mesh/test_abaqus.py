"""Abaqus files: instances and their names, coordinate systems, and the keywords that are refused."""

from pathlib import Path

import numpy as np
import pytest

from bsfem import InputError
from bsfem.mesh.groups import part_of
from bsfem.mesh.io.files import read_mesh

NODES = "*Node\n1, 0,0,0\n2, 1,0,0\n3, 0,1,0\n4, 0,0,1\n"
ELEMENT = "*Element, type=C3D4\n1, 1,2,3,4\n"
TWO = f"{NODES}5, 0,0,-1\n{ELEMENT}2, 1,3,2,5\n"
SLOPE = 3**0.5 / 2


def read(text):
    Path("a.inp").write_text(text)
    return read_mesh(Path("a.inp"))


def groups_of(text):
    mesh, groups = read(text)
    return {group.name: part_of(mesh, group).measures().sum() for group in groups}


def assembly(part, *instances, rest=""):
    placed = "".join(
        f"*Instance, name=I{k}, part=p\n{data}*End Instance\n" for k, data in enumerate(instances, 1)
    )
    return f"*Part, name=P\n{part}*End Part\n*Assembly, name=A\n{placed}{rest}*End Assembly\n"


def test_a_part_and_its_assembly_have_their_own_names():
    part = f"{TWO}*Elset, elset=Set-1\n1,\n*Elset, elset=own\n1, 2\n*Surface, name=wall\nSet-1, S3\n"
    rest = "*Elset, elset=SET-1, instance=I1\n2\n*Surface, name=wall\nSet-1, S2\n*Node\n1, 5,5,5\n"
    assert groups_of(assembly(part, "", rest=rest)) == pytest.approx(
        {"I1.Set-1": 1 / 6, "SET-1": 1 / 6, "own": 1 / 3, "I1.wall": SLOPE, "wall": 0.5}
    )


def test_instances_are_translated_and_then_rotated():
    rest = "*Elset, elset=both\nI1.all, I2.1\n*Surface, name=slope\nA.I2.all, S3\n"
    text = assembly(f"{NODES}{ELEMENT}*Elset, elset=all\n1\n", "", "5,0,0\n1,0,0, 1,0,2, 90\n", rest=rest)
    expected = {"I1.all": 1 / 6, "I2.all": 1 / 6, "both": 1 / 3, "slope": SLOPE}
    assert groups_of(text) == pytest.approx(expected)
    assert read(text)[0].points[4:] == pytest.approx(np.array([[1, 4, 0], [1, 5, 0], [0, 4, 0], [1, 4, 1]]))


def test_an_instance_may_hold_its_own_mesh_and_a_part_may_have_no_instance(caplog):
    text = f"*Part, name=spare\n{TWO}*End Part\n" + assembly("", f"0,0,7\n{NODES}{ELEMENT}")
    assert read(text)[0].points.mean(axis=0) == pytest.approx([0.25, 0.25, 7.25])
    assert "SPARE" in caplog.text


@pytest.mark.parametrize(
    ("nodes", "tips"),
    [
        ("*Node, system=C\n1, 0,0,0\n2, 1,0,0\n3, 2,90,0\n4, 0,0,3\n", np.diag([1, 2, 3])),
        ("*Node, system=S\n1, 0,0,0\n2, 1,0,0\n3, 2,90,0\n4, 3,0,90\n", np.diag([1, 2, 3])),
        ("*Node\n1\n2, 1\n3, , 2.D0\n4,,,3, 0,0,1\n", np.diag([1, 2, 3])),
        (f"*System\n1,2,3\n{NODES}", [[2, 2, 3], [1, 3, 3], [1, 2, 4]]),
        (f"*System\n0,0,0, 0,2,9\n{NODES}", [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
        (f"*System\n0,0,0, 0,2,0\n0,5,1\n{NODES}", [[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        (f"*System\n1,2,3\n*System\n{NODES}", np.eye(3)),
    ],
)
def test_nodes_are_read_in_their_coordinate_system(nodes, tips):
    assert read(nodes + ELEMENT)[0].points[1:] == pytest.approx(np.array(tips, float))


def test_names_may_be_quoted_and_keyword_lines_continued():
    text = f'{TWO}*El set,\n elset="a, b"\n1,\n*Elset, elset=c\n"A, B"\n*ELSET, ELSET=C\n2\n'
    assert groups_of(text) == pytest.approx({"a, b": 1 / 6, "c": 1 / 3})


def test_free_and_combined_surfaces():
    text = (
        f"{TWO}*Surface, name=top\n1,\n*Surface, name=slopes\n1, S3\n2, S3\n"
        "*Surface, name=rest, combine=difference\ntop, slopes\n"
    )
    assert groups_of(text) == pytest.approx({"top": 1 + SLOPE, "slopes": 2 * SLOPE, "rest": 1})


def test_a_set_of_shells_is_not_merged_with_a_surface_of_its_name():
    text = f"{TWO}*Element, type=S3, elset=a\n3, 1,2,4\n*Surface, name=a\n1, S3\n*Surface, name=b\na, SPOS\n"
    assert groups_of(text) == pytest.approx({"a": 0.5, "surface:a": SLOPE, "b": 0.5})


def test_a_shell_that_is_no_facet_is_told(caplog):
    read(f"{TWO}*Element, type=S3, elset=a\n3, 2,4,5\n")
    assert "1 of the 1 facets of the group a" in caplog.text


def test_materials_and_steps_are_passed_over():
    rest = "*Solid Section, elset=a\n*Material, name=m\n*Mullins Effect\n1\n*Step\n*Static\n*End Step\n"
    assert read(f"*Heading\nA, b\n{TWO}{rest}")[0].measures().sum() == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        *((f"*{key}\n", key) for key in ("N map", "Imperfection", "Adjust", "Import", "Elcopy", "Novel")),
        ("*Material\n*Elem, type=C3D4\n", "Elem"),
        ("*Element, type=C3D4, offset=4\n", "offset"),
        ("*Node, input=other.inp\n", "input"),
        ("*Node, system=Q\n9, 1,1,1\n", "SYSTEM"),
        ("*Node\n9, <a>,1,1\n", "PARAMETER"),
        ("*Element, type=C3D4\n2, 1,2,4,5\n", "same number"),
        ("*Element, type=C3D4\n3, 1,2,4\n4, 1,2,4,5,3\n", "4 nodes"),
        ("*Elset, elset=a\nb\n", "without defining"),
        ("*Surface, name=a\n1, S5\n", "S5"),
    ],
)
def test_what_might_change_the_mesh_is_refused_by_name(more, words):
    with pytest.raises(InputError, match=words):
        read(TWO + more)
