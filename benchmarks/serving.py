"""The cost of applying a policy from a modest log, and of fitting a wide one. Run nothing else meanwhile."""

import tempfile
import timeit
from pathlib import Path

import numpy as np
from measure import FNPG, command, finish, header, row, timed
from peers import PEERS, arguments

import fnpg_cli
from fnpg_cli.worlds.named import draw

LOGS = {"campaign": 8000, "nonlinear": 1500, "interaction": 20_000, "many-actions": 20_000}
NEW_ROWS = 500_000


def serve(folder: Path, world: str, rows: int) -> list[str]:
    """`predict` is timed with its files, less a run on one row. The peer is timed without files."""
    log, new = draw(world, rows), draw(world, NEW_ROWS, 1).features
    policy = fnpg_cli.fit(log.log, output=(file := folder / "policy.pkl"))
    seconds = []
    for frame in (new, new[:1]):
        frame.write_parquet(folder / "new.parquet")
        seconds.append(command(FNPG, "predict", file, folder / "new.parquet", "-o", folder / "out.parquet").seconds)
    fitted_on, coded = arguments("LightGBM", log, new)
    decide, one = PEERS["LightGBM"](*fitted_on), new.row(0, named=True)
    ratio, megabytes = (seconds[0] - seconds[1]) / timed(lambda: decide(coded))[1], file.stat().st_size / 1e6
    calls = (lambda: policy.decide(one)), (lambda: policy.predict(new[:1]))
    quick, slow = (min(timeit.repeat(call, number=20, repeat=5)) / 20 * 1000 for call in calls)
    rate = f"{NEW_ROWS / (seconds[0] - seconds[1]):,.0f}"
    row(world, f"{rows:,}", f"{megabytes:.2f}", rate, f"{ratio:.1f}", f"{quick:.2f}", f"{slow:.1f}")
    missed = {"time": ratio > 4, "size": megabytes > 2, "decide": slow < 10 * quick}
    return [f"{what} on {world}" for what in missed if missed[what]]


def sparse_log(path: Path, features: int, rows: int = 1000) -> Path:
    """Three common words say which action pays. Each event has up to 60 others, and every word occurs."""
    rng, lines = np.random.default_rng(0), []
    for place in range(rows):
        action, telling = rng.integers(3), np.flatnonzero(rng.random(3) < 0.4)
        others = [*rng.integers(3, features, min(50, features // 4)), *range(3 + place, features, rows)]
        cost = -int(rng.random() < 0.2 + 0.5 * (action in telling))
        lines.append(f"{action + 1}:{cost}:0.3333 | " + " ".join(f"w{word}" for word in sorted({*telling, *others})))
    path.write_text("\n".join(lines) + "\n")
    return path


def wide(folder: Path) -> list[str]:
    header("Sparse features", "Seconds to fit", "MB", "Lift over the best constant action")
    seconds, file = [], folder / "policy.pkl"
    for features in (30, 10_000):
        seconds.append(command(FNPG, "fit", sparse_log(folder / "log.vw", features), "-o", file).seconds)
        lift = fnpg_cli.load(file).summary["lift"]["best_constant"]["estimate"]
        row(f"{features:,}", f"{seconds[-1]:.1f}", f"{file.stat().st_size / 1e6:.2f}", f"{lift:.2f}")
    print(f"\nThe wide log takes {seconds[1] / seconds[0]:.1f} times as long.")
    return ["time on the wide log"] * (seconds[1] > 5 * seconds[0])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        header(
            "TableWorld",
            "Rows of the log",
            "MB",
            "Rows a second",
            "Time / LightGBM's",
            "decide, ms",
            "One-row predict, ms",
        )
        missed = [miss for world, rows in LOGS.items() for miss in serve(Path(scratch), world, rows)]
        missed += wide(Path(scratch))
    finish(missed)
