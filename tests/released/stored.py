"""Everything that can be asked of a stored policy, through the public interface.

The fixture of a new format version is NAME.pkl.gz with NAME.csv, some rows to decide for. Record what it gives with
`python tests/released/stored.py NAME > tests/released/fixtures/NAME.json`.
"""

import gzip
import io
import json
import sys
import tempfile
from pathlib import Path

import polars as pl

sys.path.insert(0, str(Path(__file__).parents[1]))
from released.interface import printed

FIXTURES = Path(__file__).parent / "fixtures"


def unpacked(name, folder):
    path = Path(folder, f"{name}.pkl")
    path.write_bytes(gzip.decompress((FIXTURES / f"{name}.pkl.gz").read_bytes()))
    return path


def answers(policy, rows):
    def decided(flags):
        text = printed(f"predict '{policy}' '{rows}' {flags}")
        return pl.read_csv(io.StringIO(text), schema_overrides={"action": pl.String}).to_dict(as_series=False)

    def ask(*commands):
        return {command: json.loads(printed(f"{command} '{policy}'")) for command in commands}

    found = ask("diagnose --json", "evaluate --confidence 0.8 --json")
    if not found["diagnose --json"].get("catalogue"):  # which has no rules
        found |= ask(*(f"explain --depth {depth} --json" for depth in (1, 4)))
        found |= ask(*(f"export --to json --depth {depth}" for depth in (1, 2, 3, 4)))
    return found | {"predict": decided(""), "sample": decided("--sample --seed 3")}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(answers(unpacked(sys.argv[1], scratch), FIXTURES / f"{sys.argv[1]}.csv")))
