"""What people use instead, each with the settings that its documentation suggests.

A peer is fitted on (x, action, reward, propensity, actions) and returns a function from rows to action positions.
"""

import os

import lightgbm
import numpy as np
import polars as pl

QUIET = {"verbose": -1}
THREADS = int(os.environ.get("OMP_NUM_THREADS", "-1"))  # scikit-learn's style of model would take every core


def matrices(log_features: pl.DataFrame, new_features: pl.DataFrame, complete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Text as one-hot columns. `complete` also standardizes, and replaces missing values by 0 and a flag."""
    both = pl.concat([log_features, new_features])
    text = [name for name, dtype in both.schema.items() if dtype == pl.String]
    x = (both.to_dummies(text) if text else both).cast(pl.Float32).to_numpy()
    if complete:
        gaps, known = np.isnan(x), x[: len(log_features)]
        x = np.nan_to_num((x - np.nanmean(known, axis=0)) / (np.nanstd(known, axis=0) + 1e-9))
        x = np.hstack([x, gaps[:, gaps.any(axis=0)]])
    return x[: len(log_features)], x[len(log_features) :]


def plain_lightgbm(x, action, reward, propensity, actions):
    """A default model for each action; a fifth of its rows choose the rounds, and then it is fitted on all."""
    params, models = QUIET | {"objective": "binary" if set(np.unique(reward)) <= {0, 1} else "regression"}, []
    for got in (action == place for place in range(actions)):
        rows, target = x[got], reward[got]
        cut = len(target) // 5
        train = lightgbm.Dataset(rows[cut:], target[cut:], params=QUIET)
        stop = lightgbm.early_stopping(15, verbose=False)
        trial = lightgbm.train(params, train, 500, [train.create_valid(rows[:cut], target[:cut])], callbacks=[stop])
        models.append(lightgbm.train(params, lightgbm.Dataset(rows, target), max(trial.best_iteration, 1)))
    return lambda rows: np.column_stack([model.predict(rows) for model in models]).argmax(axis=1)


def ridge(x, action, reward, propensity, actions):
    from sklearn.linear_model import RidgeCV

    models = [
        RidgeCV(10.0 ** np.arange(7)).fit(x[action == place], reward[action == place]) for place in range(actions)
    ]
    return lambda rows: np.column_stack([model.predict(rows) for model in models]).argmax(axis=1)


def econml(x, action, reward, propensity, actions):
    """DRPolicyForest, which estimates its own propensities."""
    from econml.policy import DRPolicyForest

    rewards = lightgbm.LGBMRegressor(n_jobs=THREADS, **QUIET)
    habits = lightgbm.LGBMClassifier(n_estimators=30, num_leaves=8, n_jobs=THREADS, **QUIET)
    forest = DRPolicyForest(
        model_regression=rewards, model_propensity=habits, min_propensity=0.01, n_jobs=THREADS, random_state=0
    )
    return forest.fit(reward, action, X=x).predict


def vowpal_wabbit(x, action, reward, propensity, actions):
    """Three passes of --cb with its default reduction, on standardized rewards."""
    from vowpalwabbit import Workspace

    def contexts(rows):
        return ["| " + " ".join(f"{place}:{value:.4f}" for place, value in enumerate(row)) for row in rows.tolist()]

    cost, model = (reward.mean() - reward) / reward.std(), Workspace(cb=actions, quiet=True)
    lines = [
        f"{a + 1}:{c}:{p} {context}" for a, c, p, context in zip(action, cost, propensity, contexts(x), strict=True)
    ]
    for line in lines * 3:
        model.learn(line)
    return lambda rows: np.array([model.predict(context) for context in contexts(rows)]) - 1


PEERS = {"LightGBM": plain_lightgbm, "Ridge": ridge, "EconML": econml, "Vowpal Wabbit": vowpal_wabbit}


def arguments(name, drawn, new_features):
    """What a peer is fitted on, and the new rows in the same columns."""
    x, new = matrices(drawn.features, new_features, complete=name != "LightGBM")
    action = drawn.log["action"].cast(pl.Enum(drawn.actions)).to_physical().to_numpy().astype(int)
    reward, propensity = (drawn.log[column].cast(pl.Float64).to_numpy() for column in ("reward", "propensity"))
    return (x, action, reward, propensity, len(drawn.actions)), new
