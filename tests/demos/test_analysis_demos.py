import demo_dispersion
import demo_own_element
import demo_rule_search
import pytest

import basix_masslump as ml
from basix_masslump import analysis
from helpers.demos import is_picture

pytestmark = pytest.mark.serial


def test_dispersion(tmp_path, capsys):
    demo_dispersion.main(["--max-degree", "3", "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "| 3n32q24 | general | 1.188 | 1.19 | 0.1349 | 0.135 |" in printed
    assert "| 3n12q7 | general | C7 |" in printed
    assert is_picture(tmp_path / "dispersion.png")


def test_rule_search_reproduces_the_table(tmp_path, capsys):
    demo_rule_search.main(["--elements", "2n7", "3n12", "4n65", "--output", str(tmp_path)])
    assert capsys.readouterr().out.count("the table's rule is number 1") == 3
    saved = analysis.load_rule(tmp_path / "4n65q60.txt")
    assert demo_rule_search.same(saved, ml.stiffness_rule("tetrahedron", 4))
    assert is_picture(tmp_path / "rules.png")


def test_rule_search_for_smaller_rules(tmp_path, capsys):
    demo_rule_search.main(
        ["--smaller", "--elements", "2n15", "--trials", "50", "--output", str(tmp_path)]
    )
    assert "10 points, fails C7: {'gradient modes': 1" in capsys.readouterr().out
    assert [len(analysis.load_rule(path)) for path in tmp_path.iterdir()] == [10]


def test_own_element(tmp_path, capsys):
    error = demo_own_element.main(["--size", "0.25", "--output", str(tmp_path)])
    assert error < 5e-3
    assert "FAILED" not in capsys.readouterr().out
    rule = analysis.load_rule(tmp_path / "2n23.txt")
    assert analysis.check(demo_own_element.define(), rule=rule).failed == ()
    assert is_picture(tmp_path / "own_element.png")
