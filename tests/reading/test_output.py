"""Writing tables."""

import io
import zipfile

import polars as pl
import pytest

from fnpg_cli.core.messages import FnpgError
from fnpg_cli.files.table import open_table
from fnpg_cli.files.write.output import open_output, output_format

FRAME = pl.DataFrame({"^a.*$": ["007", '=1+"2"', "<r>é</r>"], "*": [0.5, None, -2.0]})
NAMES = ["o.csv", "o.tsv", "o.parquet", "o.arrow", "o.jsonl", "o.xlsx", "o.csv.gz", "o.jsonl.zst"]


def save(path, *frames, format=None):
    with open_output(path, format) as writer:
        for frame in frames:
            writer.write(frame)
    return [notice.code for notice in writer.notices]


@pytest.mark.parametrize("name", NAMES)
def test_batches_come_back_in_order(tmp_path, name):
    warnings = save(tmp_path / name, FRAME[:0], FRAME[:1], FRAME[1:])
    with open_table([tmp_path / name]) as table:
        back = pl.concat(table.batches())
    assert back.columns == FRAME.columns
    assert [(text, number and float(number)) for text, number in back.rows()] == FRAME.rows()
    assert warnings == (["csv_formula"] if "sv" in name else [])


@pytest.mark.parametrize("name", ["o.csv", "o.parquet", "o.arrow", "o.xlsx"])
def test_no_rows_still_writes_the_header(tmp_path, name):
    save(tmp_path / name, FRAME[:0])
    with open_table([tmp_path / name]) as table:
        assert list(table.columns) == FRAME.columns and not list(table.batches())


def test_excel_holds_no_formula_and_no_rounded_id(tmp_path):
    save(tmp_path / "o.xlsx", pl.DataFrame({"=A1": ["=1+1", "{=2}"], "id": [2**60, 1]}))
    sheet = zipfile.ZipFile(tmp_path / "o.xlsx").read("xl/worksheets/sheet1.xml").decode()
    assert "<f" not in sheet and "<t>=1+1</t>" in sheet and f"<t>{2**60}</t>" in sheet


def test_negative_numbers_are_no_formulas(tmp_path):
    assert not save(tmp_path / "o.csv", pl.DataFrame({"x": ["-1.5", "-", "+3"]}))


@pytest.mark.parametrize("name", ["o.csv", "o.parquet"])
def test_a_failure_leaves_the_old_file(tmp_path, name):
    (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt), open_output(tmp_path / name) as writer:
        writer.write(FRAME)
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_standard_output_is_csv(capsysbinary):
    save("-", FRAME)
    assert capsysbinary.readouterr().out.decode() == FRAME.write_csv()


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_closed_pipe_is_left_to_the_caller(monkeypatch, format):
    class Closed(io.BytesIO):
        def write(self, data):
            raise BrokenPipeError

    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(Closed()))
    with pytest.raises(BrokenPipeError):
        save("-", FRAME, format=format)


def test_a_hopeless_destination_is_refused_early(tmp_path):
    assert output_format(tmp_path / "o.dat", "tsv") == "tsv"
    for path, words in [(tmp_path / "o.dat", "--output-format"), (tmp_path / "no" / "o.csv", "does not exist")]:
        with pytest.raises(FnpgError, match=words):
            output_format(path)
