"""Rows that begin with a #."""

import pytest

import jaxact as ja


def amounts(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    return ja.read_losses(tmp_path / "t.csv", column="paid").amounts.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "claim,paid\n1001,1\n# 1002,2\n1003,3",
        "claim,paid\nA-1,1\n#A-2,2\nA-3,3",
        "line,paid\nfire,1\n# motor,2\nfire,3",
        "claim paid\n1001 1\n# 1002 2\n1003 3",
        "claim,paid\n#1001,1\n# #1002,2\n#1003,3",
        "paid\n1\n# 2\n3",
    ],
)
def test_a_comment_that_looks_like_data_gets_a_warning(tmp_path, text):
    with pytest.warns(ja.DataWarning, match="row 3: left out as a comment"):
        assert amounts(tmp_path, text) == [1, 3]


@pytest.mark.parametrize(
    "text",
    [
        "claim,paid\n# 1001,1\n# checked in 2020\n# 1002,2\n#1003,3\nSource: our ledger",
        "claim,paid\n1001,1\n# checked, by us\n#1002,2\n1003,3",
        "claim paid\n1001 1\n# checked 2020\n1002 2\n1003 3",
    ],
)
def test_labels_with_a_hash_are_data_and_prose_is_not(tmp_path, text):
    assert amounts(tmp_path, text) == [1, 2, 3]
