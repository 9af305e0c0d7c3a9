"""Vowpal Wabbit's three formats."""

import json
from dataclasses import replace

import pytest
from reading.samples import codes, ingested, load, new_rows, refusal, write

import fnpg_cli
from fnpg_cli import FnpgError

CB = "1:2:0.5 | a price:1.5 city=Oslo\n2:-1:0.25 'tag|ns:2 b reward:3\n| a\n1:0:0 | a\n"
ADF = """shared |user name=Ann
|item kind=news id=x
0:-1:0.5 |item kind=news id=y

shared |user name=Bo
7:0:0.25 |item kind=news id=x

shared |user name=Ann
|item kind=news id=y
"""


def event(index, **changes):
    context = {
        "user": {"age": 30, "_note": "x"},
        "page": [{"kind": "home"}],
        "_multi": [{"_tag": "tea"}, {"_tag": "ale"}],
    }
    ranked = [index + 1, 2 - index]
    return json.dumps({"_label_cost": -1, "_labelIndex": index, "a": ranked, "p": [0.8, 0.2], "c": context} | changes)


def test_cb(tmp_path):
    path = write(tmp_path, CB, "log.dat")
    assert ingested(path).to_dict(as_series=False) == {
        "action": ["1", "2"],
        "reward": [-2, 1],
        "propensity": [0.5, 0.25],
        "a": [1, 0],
        "city": ["Oslo", None],
        "ns.b": [0, 2],
        "ns.reward": [0, 6],
        "price": [1.5, 0],
    }
    layout, _ = load(path)
    assert codes(layout) == ["unlabelled_events"] and "2 events" in layout.notices[0].message


def test_cb_action_lists_become_eligibility(tmp_path):
    _, log = load(write(tmp_path, "1:0:0.5 2 | a\n2:0:0.5 3 | a\n3:1:0.3 | reward:4\n"))
    assert log.eligible.tolist() == [[True, True, False], [False, True, True], [True, True, True]]
    assert [feature.name for feature in log.features] == ["a", "feature.reward"]


def test_adf_names_actions_by_the_feature_that_tells_them_apart(tmp_path):
    path = write(tmp_path, ADF)
    layout, log = load(path)
    assert layout.actions == ("y", "x") and log.reward.tolist() == [1, 0]
    assert log.eligible.tolist() == [[True, True], [False, True]] and "'item.id'" in layout.notices[0].message
    [batch], _ = new_rows(layout, path)
    assert batch.eligible.tolist() == [[True, True], [False, True], [True, False]]


@pytest.mark.parametrize(
    ("first", "second", "actions"),
    [("'tea | p:1", "'ale | p:2", ("tea", "ale")), ("| tea", "| ale", ("tea", "ale")), ("| p:1", "| p:2", ("1", "2"))],
)
def test_adf_names_by_tag_word_or_position(tmp_path, first, second, actions):
    layout, log = load(write(tmp_path, f"0:1:0.5 {first}\n{second}\n\n{first}\n0:1:0.5 {second}\n"))
    assert layout.actions == actions and log.eligible is None


def test_dsjson(tmp_path):
    lines = [event(1, _label_probability=0.4), event(0, pdrop=0.75), event(0, _skipLearn=True)]
    assert ingested(write(tmp_path, "\n".join(lines), "log.json")).to_dict(as_series=False) == {
        "action": ["ale", "tea"],
        "reward": [1, 1],
        "propensity": [0.4, 0.8],
        "weight": [1, 4],
        "page.kind": ["home", "home"],
        "user.age": [30, 30],
    }


def test_shards_may_hold_different_features(tmp_path):
    layout, log = load(write(tmp_path, "1:0:0.5 | a\n", "1.vw"), write(tmp_path, "2:0:0.5 | b:3\n", "2.vw"))
    assert log.x.tolist() == [[1, 0], [0, 3]] and not layout.notices


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CB + "1:x:0.5 | a\n", "line 5 has the label"),
        (CB + "1:0:0.5\n", "line 5 has no '|'"),
        (CB + "1:0:1.5 | a\n", "(0, 1]"),
        (ADF + "shared | a\n", "line 10 is a shared line"),
        (event(0) + "\n" + event(2), "line 2: _labelIndex"),
        ("| a\n| b\n", "no labelled event"),
    ],
)
def test_damage_is_named(tmp_path, text, words):
    assert words in refusal(write(tmp_path, text))


def events(*lines):
    """Two events of two actions, of which the first is logged."""
    return "".join(f"0:0:0.5 | {first}\n| {second}\n\n" for first, second in zip(lines[::2], lines[1::2], strict=True))


def test_several_values_get_a_flag_each_in_every_shard(tmp_path):
    one, several = write(tmp_path, "1:0:0.5 | g=a\n", "1.vw"), write(tmp_path, "2:0:0.5 | g=b g=a g=b\n", "2.vw")
    layout, log = load(one, several)
    assert [feature.name for feature in log.features] == ["g=a", "g=b"] and log.x.tolist() == [[1, 0], [1, 2]]
    assert new_rows(layout, one)[0][0].x.tolist() == [[1, 0]]
    assert not load(one, several, ignore=("g",))[0].features


def test_one_key_names_the_actions_of_all_shards_and_the_policy_remembers_it(tmp_path):
    first = write(tmp_path, events("colour=red item=x", "colour=blue item=y"), "1.vw")
    second = write(tmp_path, events("colour=red item=y", "colour=red item=x"), "2.vw")
    layout, _ = load(first, second)
    assert layout.actions == ("x", "y")
    for known in (layout, replace(layout, action_key=None)):  # a policy of format version 1 stores no key
        assert new_rows(known, first)[0][0].eligible.all()
    with pytest.raises(FnpgError, match="the feature 'item'"):
        new_rows(layout, write(tmp_path, events("colour=red", "colour=blue")))


@pytest.mark.parametrize(
    ("lines", "actions"),
    [
        (["r=1 item=x", "r=2 item=y", "r=1 item=y", "r=2 item=x"], ("x", "y")),
        (["rank=2 item=x", "rank=1 item=y", "rank=1 item=y", "rank=2 item=x"], ("x", "y")),
        (["c=r s=1", "c=r s=2", "c=b s=1", "c=r s=1", "c=r s=2", "c=b s=1"], ("c=r s=1", "c=b s=1", "c=r s=2")),
    ],
)
def test_an_action_is_not_named_by_its_slot(tmp_path, lines, actions):
    assert load(write(tmp_path, events(*lines)))[0].actions == actions


def test_the_action_to_evaluate_is_not_a_list_of_actions(tmp_path):
    layout, log = load(write(tmp_path, "2 2:0:0.3 | a\n3 1:0:0.3 | a\n1 03:0:0.3 | a\n"))
    assert layout.actions == ("2", "1", "3") and log.eligible is None


def test_dsjson_in_any_case_and_with_stray_lines(tmp_path):
    lines = ["checkpoint 1", event(0).replace("_label_cost", "_label_Cost"), '{"RewardValue": 1}', event(1)]
    layout, log = load(write(tmp_path, "\n".join(lines)))
    assert log.reward.tolist() == [1, 1] and "2 lines" in layout.notices[codes(layout).index("skipped_lines")].message


def test_dsjson_of_numbered_actions_with_text(tmp_path):
    label = {"_label_cost": 2, "_label_probability": 0.5}
    lines = [
        json.dumps(label | {"_label_Action": action, "c": {"_text": text}}) for action, text in ((2, "a b"), (1, "b"))
    ]
    assert ingested(write(tmp_path, "\n".join(lines))).rows() == [("2", -2, 0.5, 1, 1), ("1", -2, 0.5, 0, 1)]


def test_long_ids_keep_their_digits(tmp_path):
    ids = [1234567890123456789, 1234567890123456790]
    lines = [event(place, c={"user": ids[place], "_multi": [{"id": number} for number in ids]}) for place in (0, 1)]
    rows = ingested(write(tmp_path, "\n".join(lines), "log.dsjson"), cluster="user")
    assert rows["action"].to_list() == rows["cluster"].to_list() == list(map(str, ids))


def test_long_ids_keep_their_digits_in_text(tmp_path):
    ids = ["1234567890123456789", "1234567890123456790"]
    text = "".join(f"shared | a\n0:1:0.5 | id:{first}\n| id:{second}\n\n" for first, second in (ids, ids[::-1]))
    assert ingested(write(tmp_path, text, "log.vw"))["action"].to_list() == ids


def test_events_whose_actions_have_features_say_what_names_them(tmp_path):
    event = "shared | age:{0}\n{1}|a item=hat price:3\n{2}|a item=cap price:5\n\n"
    events = [event.format(k, *[f"0:{k % 3}:0.5 ", ""][:: 1 if k % 2 else -1]) for k in range(60)]
    (path := tmp_path / "log.vw").write_text("".join(events))
    for as_catalogue in (False, True):
        warnings = fnpg_cli.ingest(path, action_features=as_catalogue)["warnings"]
        assert [warning["code"] for warning in warnings] == ["vw_action_names"] * (not as_catalogue)
