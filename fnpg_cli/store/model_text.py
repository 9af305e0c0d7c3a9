"""Checking a stored LightGBM model before LightGBM sees it.

LightGBM trusts its text: a wrong count aborts the process, and a wrong index reads outside the tree or loops for ever.
So only what fnpg itself could have written is let through.
"""

import re
from itertools import accumulate, pairwise

from fnpg_cli.models.terms import Fixed, Sum, Trees

_PATTERNS = {"whole": r"-?\d{1,10}+", "real": r"-?(?:\d++(?:\.\d++)?+(?:e[-+]\d{1,3}+)?+|inf|nan)"}
_ARRAYS = {
    "split_feature": "whole",
    "split_gain": "real",
    "threshold": "real",
    "decision_type": "whole",
    "left_child": "whole",
    "right_child": "whole",
    "leaf_value": "real",
    "leaf_weight": "real",
    "leaf_count": "whole",
    "internal_value": "real",
    "internal_weight": "real",
    "internal_count": "whole",
}
_HEAD = re.compile(
    r"tree\nversion=v\d\nnum_class=(?P<outputs>[1-9]\d*)\nnum_tree_per_iteration=(?P=outputs)\nlabel_index=0\n"
    r"max_feature_idx=(?P<last>\d+)\n"
    r"(?:objective=(?:regression|cross_entropy|custom|binary sigmoid:1|multiclass num_class:(?P=outputs))\n)?"
    r"feature_names=(?P<names>\w+(?: \w+)*+)\nfeature_infos=(?P<infos>[-+.:\[\]\w]+(?: [-+.:\[\]\w]+)*+)\n"
    r"tree_sizes=(?P<sizes>[\d ]*)\n\n",
    re.ASCII,
)
_TREE = re.compile(
    r"Tree=\d+\nnum_leaves=(?P<leaves>[1-9]\d*)\nnum_cat=(?P<sets>\d+)\n"
    + "".join(rf"{name}=(?P<{name}>(?:{_PATTERNS[kind]}(?: {_PATTERNS[kind]})*+)?)\n" for name, kind in _ARRAYS.items())
    + r"(?:cat_boundaries=(?P<bounds>\d++(?: \d++)*+)\ncat_threshold=(?P<words>\d{1,10}+(?: \d{1,10}+)*+)\n)?"
    + rf"is_linear=0\nshrinkage={_PATTERNS['real']}\n\n\n",
    re.ASCII,
)
_CATEGORICAL = 1  # a bit of a decision's type


def check_trees(function: Sum, features: int) -> None:
    """Raises ValueError unless every model is sound, reads so many features and gives a number for each action."""
    for term in function.terms:
        if isinstance(term, Fixed):
            check_trees(term.function, features + len(term.values))
        elif isinstance(term, Trees):
            outputs = sum(_checked_outputs(text, features) if text else 1 for text in term.models)
            _require(outputs == len(term.bias) and outputs in (1, len(function.bias)))


def _checked_outputs(text: str, features: int) -> int:
    if not (head := _HEAD.match(text)):
        raise ValueError("head")
    _require({int(head["last"]) + 1, len(head["names"].split()), len(head["infos"].split())} == {features})
    starts = list(accumulate(map(int, head["sizes"].split()), initial=head.end()))
    for start, end in pairwise(starts):
        if not (tree := _TREE.fullmatch(text, start, end)):
            raise ValueError("tree")
        _check_tree(tree, features)
    _require(text.startswith("end of trees\n", starts[-1]) and (len(starts) - 1) % int(head["outputs"]) == 0)
    return int(head["outputs"])


def _check_tree(tree: re.Match[str], features: int) -> None:
    leaves, sets = int(tree["leaves"]), int(tree["sets"])
    for name in _ARRAYS if leaves > 1 else ["leaf_value"]:
        _require(bool(tree[name]) and tree[name].count(" ") + 1 == leaves - (not name.startswith("leaf")))
    if leaves == 1:
        _require(not sets and tree["leaf_count"].count(" ") == 0 and bool(tree["leaf_count"]))
        return
    _require(all(0 <= int(feature) < features for feature in tree["split_feature"].split()))
    for side in ("left_child", "right_child"):  # a child is a later node, or a leaf
        children = enumerate(map(int, tree[side].split()))
        _require(all(node < child < leaves - 1 or -leaves <= child < 0 for node, child in children))
    kinds = [int(kind) for kind in tree["decision_type"].split()]
    if sets or any(kind & _CATEGORICAL for kind in kinds):
        bounds = [int(bound) for bound in (tree["bounds"] or "").split()]
        _require(len(bounds) == sets + 1 and bounds == sorted(bounds) and bounds[-1] == len(tree["words"].split()))
        splits = zip(kinds, tree["threshold"].split(), strict=True)
        _require(all(0 <= int(place) < sets for kind, place in splits if kind & _CATEGORICAL))


def _require(sound: bool) -> None:
    if not sound:
        raise ValueError("not a model that fnpg wrote")
