"""Reading the trees of LightGBM's models, which is all that is kept of them."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fnpg_cli.models.forest import NO_LEAF, Forest, Questions

_CATEGORY, _DEFAULT_LEFT, _KNOWS_GAPS = 1, 2, 8  # bits of a split's decision type


def read_forest(texts: Sequence[str]) -> Forest:
    """The models' outputs lie side by side. An empty text is a model of zero. Raises ValueError on other text."""
    output, first = [np.zeros(0, np.int32)], 0
    for text in texts:
        outputs = _numbers(text, "num_class", int).item() if text else 1
        output.append(first + np.arange(text.count("\nTree="), dtype=np.int32) % outputs)
        first += outputs
    whole, every_output = "\n".join(texts), np.concatenate(output)
    sizes = _numbers(whole, "num_leaves", int)
    if len(sizes) != len(every_output) or not ((sizes > 0) & (sizes <= NO_LEAF)).all():
        raise ValueError("not a model that fnpg wrote")
    is_leaf = np.arange(sizes.max(initial=1)) < sizes[:, None]
    is_split = is_leaf[:, 1:]
    values, left = np.zeros(is_leaf.shape, np.float32), np.full(is_split.shape, ~NO_LEAF)
    values[is_leaf], left[is_split] = _numbers(whole, "leaf_value", float), _numbers(whole, "left_child", int)
    # A split divides the leaf that ends up leftmost below it. A child is a later split, or ~leaf.
    for split in reversed(range(sizes.max(initial=1) - 1)):
        inner = np.flatnonzero(left[:, split] >= 0)
        left[inner, split] = left[inner, left[inner, split]]
    asks = np.zeros(is_split.shape, np.int32)
    questions, asks[is_split] = _questions(whole, np.repeat(np.arange(len(sizes)), sizes - 1))
    order = np.argsort(every_output, kind="stable")
    return Forest(questions, (~left[order]).astype(np.uint8), asks[order], values[order, :, None], every_output[order])


def _questions(text: str, tree: np.ndarray) -> tuple[Questions, np.ndarray]:
    """The distinct ones, and which each split asks. `tree` is each split's."""
    feature, kind = _numbers(text, "split_feature", int), _numbers(text, "decision_type", int)
    exact, category = _numbers(text, "threshold", float), kind & _CATEGORY > 0
    # Features are in single precision, so a threshold rounded down to that parts them alike.
    threshold = exact.clip(-(most := np.finfo(np.float32).max), most).astype(np.float32)
    threshold = np.where(threshold > exact, np.nextafter(threshold, -most), threshold)
    # Where it has seen no gaps, LightGBM reads one as 0.
    if_missing = np.where(kind & _KNOWS_GAPS, kind & _DEFAULT_LEFT == 0, exact < 0)
    keys = (feature << 33 | if_missing.astype(int) << 32 | threshold.view(np.uint32))[~category]
    _, firsts, asks_number = np.unique(keys, return_index=True, return_inverse=True)
    numbers, asks = np.flatnonzero(~category)[firsts], np.empty(len(feature), np.int32)
    sets, counts, known = _level_sets(text), _numbers(text, "num_cat", int), dict[tuple[int, bytes], int]()
    places = (np.cumsum(counts) - counts)[tree[category]] + exact[category].astype(int)
    pairs = zip(feature[category].tolist(), places.tolist(), strict=True)
    asks[category] = [known.setdefault((asked, sets[place]), len(numbers) + len(known)) for asked, place in pairs]
    asks[~category] = asks_number
    levels = [
        (question, code)
        for (_, bits), question in known.items()
        for code in np.flatnonzero(np.unpackbits(np.frombuffer(bits, np.uint8), bitorder="little")).tolist()
    ]
    features = np.array([*feature[numbers], *(asked for asked, _ in known)], np.int32)
    return Questions(features, threshold[numbers], if_missing[numbers], np.array(levels, np.int32).reshape(-1, 2)), asks


def _level_sets(text: str) -> list[bytes]:
    """A bit for each level that goes left, for the splits on categories of all the trees in turn."""
    sets = []
    for bounds, words in re.findall(r"\ncat_boundaries=(.*)\ncat_threshold=(.*)", text):
        bits, ends = np.array(words.split(), "<u4").tobytes(), [4 * int(end) for end in bounds.split()]
        sets += [bits[start:end] for start, end in pairwise(ends)]
    return sets


def _numbers(text: str, name: str, kind: type) -> np.ndarray:
    """Those of every line with this name."""
    return np.array(" ".join(re.findall(rf"\n{name}=(.*)", text)).split(), kind)
