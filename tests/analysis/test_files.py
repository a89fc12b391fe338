import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import basix_masslump as ml
from basix_masslump import analysis

pytestmark = pytest.mark.serial

TEXT = "# basix-masslump rule version 1 points 2\n0.25 0.5 0.125\n0.5\t0.25  0.375 # é\n\n# end\n"


@given(
    arrays(
        np.float64,
        st.tuples(st.integers(1, 9), st.integers(3, 4)),
        elements=st.floats(allow_nan=False, allow_infinity=False),
    )
)
def test_every_bit_comes_back(tmp_path_factory, table):
    path, rule = tmp_path_factory.mktemp("rule") / "rule.txt", ml.Rule(table[:, :-1], table[:, -1])
    analysis.save_rule(path, rule)
    assert analysis.load_rule(str(path)) == rule


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_from_other_editors(tmp_path, encoding, newline):
    (tmp_path / "rule").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    expected = ml.Rule([(0.25, 0.5), (0.5, 0.25)], [0.125, 0.375])
    assert analysis.load_rule(tmp_path / "rule") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.25 0.5 0.125\n", "not a rule file"),
        (TEXT.replace("version 1", "version 2"), "format version 2"),
        (TEXT.replace("0.125", "0,125"), "line 2"),
        (TEXT.replace("0.375", ""), "line 3"),
        (TEXT.replace("0.375", "nan"), "finite"),
        (TEXT.replace("points 2", "points 3"), "announces 3 points but holds 2"),
        (TEXT[: TEXT.index("75")], "cut short"),
    ],
)
def test_damaged_files_are_refused(tmp_path, text, message):
    (tmp_path / "rule").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        analysis.load_rule(tmp_path / "rule")


def test_a_wrong_argument_leaves_the_file_alone(tmp_path):
    (tmp_path / "rule").write_text("kept")
    with pytest.raises(TypeError, match="Rule"):
        analysis.save_rule(tmp_path / "rule", [ml.stiffness_rule("triangle", 2)])
    assert (tmp_path / "rule").read_text() == "kept"


def test_folders_are_created_and_a_full_disk_loses_nothing(tmp_path, monkeypatch, full_disk):
    monkeypatch.setenv("HOME", str(tmp_path))
    path, first = "~/rules/q.txt", ml.stiffness_rule("triangle", 2)
    analysis.save_rule(path, first)
    with pytest.raises(OSError, match="Cannot write"), full_disk(100):
        analysis.save_rule(path, ml.stiffness_rule("triangle", 3))
    assert analysis.load_rule(path) == first
    assert [file.name for file in (tmp_path / "rules").iterdir()] == ["q.txt"]
