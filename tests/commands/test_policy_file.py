import os
import pickle
from dataclasses import fields

import numpy as np
import pytest
from making import two_way, two_way_policy

import fnpg_cli
from fnpg_cli import FnpgError
from fnpg_cli.logs.roles import _PER_FILE
from fnpg_cli.store.file import FORMAT_VERSION
from fnpg_cli.store.records import RECORDS, stored_fields


@pytest.fixture
def path(tmp_path):
    two_way_policy().save(tmp_path / "policy.pkl")
    return tmp_path / "policy.pkl"


def walk(value):
    yield value
    if isinstance(value, dict | list):
        for child in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from walk(child)


def test_a_policy_is_plain_data_and_comes_back_whole(path):
    plain = pickle.loads(path.read_bytes())
    assert plain["format_version"] == FORMAT_VERSION
    assert {type(item) for item in walk(plain)} <= {dict, list, str, bytes, int, float, bool, type(None)}
    assert fnpg_cli.load(path).predict(two_way()).equals(two_way_policy().predict(two_way()))
    assert fnpg_cli.load(path).summary == two_way_policy().summary


def test_a_policy_holds_nothing_as_long_as_the_log(tmp_path):
    fnpg_cli.fit(two_way(5000), policy_class="linear").save(tmp_path / "policy.pkl")
    assert (tmp_path / "policy.pkl").stat().st_size < 4 * 5000


def test_labels_cannot_pass_for_records(tmp_path):
    fnpg_cli.fit(two_way(100, labels=("type", "array")), cost={"type": 0.1}).save(tmp_path / "policy.pkl")
    assert fnpg_cli.load(tmp_path / "policy.pkl").summary["costs"] == {"type": 0.1}


def test_any_damage_is_refused(path):
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for place in [*range(2, 130, 3), *rng.integers(len(whole), size=60)]:
        flipped = bytearray(whole)
        flipped[place] ^= 1 << rng.integers(8)
        path.write_bytes(whole[:place])
        with pytest.raises(FnpgError):
            fnpg_cli.load(path)
        if not 3 <= place <= 10:  # the length of the first frame is only a hint
            path.write_bytes(flipped)
            with pytest.raises(FnpgError):
                fnpg_cli.load(path)


def test_a_pickle_that_would_run_code_is_refused(path):
    class Maker:
        def __reduce__(self):
            return os.mkdir, (str(path.parent / "made"),)

    path.write_bytes(pickle.dumps({"model": Maker()}))
    with pytest.raises(FnpgError, match="not an fnpg policy"):
        fnpg_cli.load(path)
    assert not (path.parent / "made").exists()


def test_a_newer_format_asks_for_an_upgrade(path):
    path.write_bytes(pickle.dumps(pickle.loads(path.read_bytes()) | {"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(FnpgError, match="Upgrade fnpg"):
        fnpg_cli.load(path)


@pytest.mark.parametrize("name", RECORDS)
def test_every_field_of_a_record_has_a_stored_name(name):
    record = RECORDS[name][0]
    not_stored = {"layout": {"notices", "named_features", "eligibility", "spellings"}, "roles": set(_PER_FILE)}
    assert set(stored_fields(name).values()) == {item.name for item in fields(record)} - not_stored.get(name, set())
