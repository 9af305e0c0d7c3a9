"""One small real fit, whose results the tests vary."""

import copy

import pytest

from fnpg_cli import api


@pytest.fixture(scope="session")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    log, truth, path = (str(folder / name) for name in ("log.parquet", "truth.parquet", "policy.pkl"))
    api.simulate("saturated", rows=1200, output=log, truth=truth)
    limits = {"cost": {"A": 0.02, "B": 0.05}, "capacity": {"A": 0.2}, "budget": 0.015}
    api.fit(log, policy_class="linear", method="paper", threads=1, **limits).save(path)
    policy = api.load(path)
    return {
        "limited": policy.diagnose(),
        "exact": policy.diagnose(truth=truth, threads=1),
        "fresh": api.evaluate(path, log, against="always=C", threads=1),
        "explanation": policy.explain(depth=2),
    }


@pytest.fixture
def limited(results):
    return copy.deepcopy(results["limited"])


@pytest.fixture
def exact(results):
    return copy.deepcopy(results["exact"])


@pytest.fixture
def fresh(results):
    return copy.deepcopy(results["fresh"])


@pytest.fixture
def explanation(results):
    return copy.deepcopy(results["explanation"])


@pytest.fixture
def summary(limited):
    """A clear gain, with no costs, limits or warnings."""
    gain = {"estimate": 0.2, "lower": 0.1, "upper": 0.3, "relative": {"estimate": 0.25, "lower": 0.12, "upper": 0.4}}
    lift = {"logging": gain | {"share": 1.0}, "best_constant": gain | {"action": "C", "shares": {"C": 1.0}}}
    found = {"trusted": True, "beats_logging": True, "personalizing_pays": True, "reasons": []}
    return limited | {"lift": lift, "limits": {}, "costs": {}, "budget_curve": [], "warnings": [], "verdict": found}


@pytest.fixture
def awkward(limited):
    """Returns a diagnosis with hundreds of long labels, `text` wherever users' text goes, and degenerate figures."""

    def build(text):
        shares = {f"{text}{'w' * 200}{number}": 0.5 / 400 for number in range(400)} | {text: 0.5}
        point = {"estimate": 0.0, "lower": 0.0, "upper": 0.0}
        limited.update(actions=list(shares), action_shares=shares, logged_shares=shares, value=point)
        limited.update(features=[text], left_out={text: text}, warnings=[{"code": "rare_action", "message": text}])
        limited["limits"] = {f"capacity {text}": {"limit": 0.0, "use": point, "price": None}}
        group = {"rows": 1, "action_shares": shares, "lift": point, "effects": {text: point}}
        limited.update(control=text, effects=dict.fromkeys(shares, point), groups={text: {text: group}})
        limited["outcomes"] = {text: {"policy": point, "logged": 0.0, "change": point}}
        limited["explanation"] |= {"drivers": {text: 1.0}, "rules": [{"share": 1.0, "then": text, "when": text}]}
        limited["roles"] |= {"action": text, "reward": text}
        limited["lift"]["best_constant"] = point | {"relative": point, "action": text, "shares": {text: 1.0}}
        limited["lift"]["logging"] |= {"lower": -float("inf"), "upper": float("inf")}
        limited["estimators"]["snips"]["estimate"] = None
        limited["budget_curve"] = limited["budget_curve"][:1]
        limited["path"] |= {"t": [0.0], "flow": [1.0], "selection": [1.0], "chosen_t": 0.0, "chosen_step": 0}
        limited["path"] |= {"interior": False, "cut_off": False, "angle": None}
        limited["regret"] |= dict.fromkeys(("term_1", "term_2", "term_3", "hard_bound", "trivial_bound"), 0.0)
        limited["nuisance"]["reward"] |= {"r2": None, "calibration": [{"predicted": 0.0, "observed": 0.0, "rows": 9}]}
        limited["nuisance"]["propensity"]["balance"] = dict.fromkeys(shares, 1.0)
        return limited

    return build
