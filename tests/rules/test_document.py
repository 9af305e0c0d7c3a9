import json

import numpy as np
import pytest

from fnpg_cli.logs.cuts import Cut
from fnpg_cli.logs.log import Feature
from fnpg_cli.rules.text import list_rules
from fnpg_cli.rules.tree import Leaf, Split, Tree

FEATURES = Feature("age", "number"), Feature("member", "boolean"), Feature("region", "category", ("n", "s", "far e"))
A, B = Leaf((0, 1)), Leaf((1, 0))


def document(root, eligible=None, actions="ab"):
    tree = Tree(root)
    return tree.to_document(FEATURES, actions, eligible, np.full(len(tree.rankings), 1 / len(tree.rankings)))


@pytest.mark.parametrize(
    ("root", "expected"),
    [
        (A, ["everyone"]),
        (Split(Cut(0), A, B), ["age is not missing", "age is missing"]),
        (Split(Cut(1, 0, missing_left=True), A, B), ["member is true", "member is false (or missing)"]),
        (
            Split(Cut(0, 30.0), A, Split(Cut(0, 60.5), B, A)),
            ["age <= 30", "30 < age <= 60.5", "age > 60.5 (or missing)"],
        ),
        (
            Split(Cut(2, levels=(0, 2)), Split(Cut(2, levels=(0,)), A, B), Split(Cut(0), A, B)),
            [
                "region is n",
                'region is "far e"',
                'region is not in {"far e", n} (or is new or missing) and age is not missing',
                'region is not in {"far e", n} (or is new or missing) and age is missing',
            ],
        ),
    ],
)
def test_rules_have_one_condition_per_column(root, expected):
    assert [rule.when for rule in list_rules(document(root))] == expected


def test_text_shows_fallbacks_and_no_control_characters():
    (rule,) = list_rules(document(A, {"\x1b[31m": "may"}, ["\x1b[31m", "b"]))
    assert (rule.share, rule.when, rule.then) == (1, "everyone", "\\x1b[31m, else b")


def test_reassigned_leaves_keep_their_numbers_and_merge_in_the_document():
    tree = Tree(Split(Cut(0, 30.0), A, Split(Cut(0, 60.0), B, A))).with_first_choices(np.array([0, 1, 1]))
    x = np.array([[20], [40], [70]], np.float32)
    assert tree.leaves(x).tolist() == [0, 1, 2]
    assert tree.decide(x).tolist() == [0, 1, 1]
    written = tree.to_document(FEATURES, "ab", None, np.array([0.25, 0.25, 0.5]))
    assert written["tree"]["no"] == {"actions": ["b"], "share": 0.75}
    assert repr(json.loads(json.dumps(written))) == repr(written)  # built-in values only
