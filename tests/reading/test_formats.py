"""Every format and spelling of one log gives the same ingested table."""

import bz2
import gzip
import io
import json
import lzma
import zipfile

import polars as pl
import pytest
import xlsxwriter
import zstandard
from polars.testing import assert_frame_equal
from reading.samples import codes, ingested, kinds, load, plain_log, refusal, sample, write

from fnpg_cli.files import maxima
from fnpg_cli.files.streams import BLOCK

LOG = sample()
CSV = LOG.write_csv()
HEADER, BODY = CSV.split("\n", 1)
EXPECTED = LOG.select("action", "reward", "propensity", pl.col("age").cast(pl.Float64), "city", "member", "spend")


def binary(method, **options):
    buffer = io.BytesIO()
    getattr(LOG, method)(buffer, **options)
    return buffer.getvalue()


def respelled(column, spell, **options):
    return LOG.with_columns(pl.Series(column, [spell(value) for value in LOG[column]])).write_csv(**options)


def european(value, group):
    return f"{value:,.2f}".replace(",", "_").replace(".", ",").replace("_", group)


FILES = {
    "plain.csv": CSV,
    "tabs.tsv": LOG.write_csv(separator="\t"),
    "bars.txt": LOG.write_csv(separator="|"),
    "log.parquet": binary("write_parquet"),
    "parquet-without-extension": binary("write_parquet"),
    "log.parquet.gz": gzip.compress(binary("write_parquet")),
    "log.arrow": binary("write_ipc"),
    "stream.arrows": binary("write_ipc_stream"),
    "log.jsonl": LOG.write_ndjson(),
    "escaped.jsonl": "\n\n".join(json.dumps(row) for row in LOG.to_dicts()),
    "absent-keys.jsonl": "\n".join(json.dumps({k: v for k, v in r.items() if v is not None}) for r in LOG.to_dicts()),
    "array.json": json.dumps(LOG.to_dicts(), indent=2),
    "log.XLSX": binary("write_excel"),
    "offset.xlsx": binary("write_excel", position="C4"),
    "log.csv.gz": gzip.compress(CSV.encode()),
    "log.csv.bz2": bz2.compress(CSV.encode(), 5),
    "log.csv.xz": lzma.compress(CSV.encode()),
    "two-frames.csv.zst": zstandard.compress(CSV[:500].encode()) + zstandard.compress(CSV[500:].encode()),
    "log.jsonl.zst": zstandard.compress(LOG.write_ndjson().encode()),
    "mark.csv": CSV.encode("utf-8-sig"),
    "utf16.csv": CSV.encode("utf-16"),
    "utf16-no-mark.csv": CSV.encode("utf-16-be"),
    "windows.csv": CSV.encode("cp1252"),
    "crlf.csv": CSV.replace("\n", "\r\n"),
    "cr.csv": CSV.replace("\n", "\r"),
    "mixed-ends.csv": CSV.replace("\n", "\r", 9).replace("\n", "\r\n", 9),
    "no-last-newline.csv": CSV.rstrip(),
    "quoted.csv": LOG.write_csv(quote_style="always"),
    "semicolons.csv": LOG.write_csv(separator=";"),
    "decimal-comma.csv": LOG.write_csv(separator=";", decimal_comma=True),
    "quoted-decimal-comma.csv": LOG.write_csv(decimal_comma=True),
    "sep-line.csv": "sep=;\n" + LOG.write_csv(separator=";"),
    "title.csv": "Spring campaign, final\nExported by: sales\n\n" + CSV,
    "padded-title.csv": "Spring campaign,,,,,,\n,,,,,,\n" + CSV,
    "blank-rows.csv": f"\n{HEADER}\n\n,,,,,,\n{BODY}  \n\n",
    "trailing-separator.csv": CSV.replace("\n", ",\n"),
    "header-case.csv": HEADER.replace("action", " Action ").replace("reward", "REWARD").replace("age", "age ")
    + f"\n{BODY}",
    "spaces.csv": LOG.write_csv(separator="\t").replace("\t", ", "),
    "column-order.csv": LOG.select(reversed(LOG.columns)).write_csv(),
    "missing-as-na.csv": LOG.write_csv(null_value="NA"),
    "missing-as-null.csv": LOG.write_csv(null_value="NULL"),
    "yes-no.csv": respelled("member", lambda value: "Yes" if value else "no"),
    "percent.csv": respelled("propensity", "{:.0%}".format),
    "thousands.csv": respelled("spend", "{:,.2f}".format),
    "dollars.csv": respelled("spend", lambda value: f"${value:,.2f}" if value > 0 else f"(${-value:,.2f})"),
    "minus-sign.csv": respelled("spend", lambda value: f"{value}".replace("-", "−")),
    "euros.csv": respelled("spend", lambda value: european(value, ".") + " €", separator=";", decimal_comma=True),
    "thin-spaces.csv": respelled("spend", lambda value: european(value, "\u202f"), separator=";", decimal_comma=True),
}


@pytest.mark.parametrize("name", FILES)
def test_same_table(tmp_path, name):
    assert_frame_equal(ingested(write(tmp_path, FILES[name], name)), EXPECTED, check_exact=True)


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FILES["log.parquet.gz"])))
    assert_frame_equal(ingested("-"), EXPECTED)


@pytest.mark.parametrize("name", ["log.csv.gz", "two-frames.csv.zst", "log.parquet", "log.arrow", "log.XLSX"])
def test_a_truncated_file_is_refused(tmp_path, name):
    assert name in refusal(write(tmp_path, FILES[name][:-20], name))


@pytest.mark.parametrize("content", ["", "\n\n", HEADER, "[]"])
def test_an_empty_log_is_refused(tmp_path, content):
    assert "no rows" in refusal(write(tmp_path, content))


@pytest.mark.parametrize(
    ("line", "words"),
    [("a,1\n", "line 3 has 2 cells"), ("a,1,x,y\n", "line 3 has 4 cells"), ('a,1,"x\n', "line 3 is never closed")],
)
def test_a_broken_line_is_named(tmp_path, line, words):
    assert words in refusal(write(tmp_path, f"action,reward,note\nb,0,x\n{line}b,1,x\n"))


def test_an_inch_mark_is_not_a_quote(tmp_path):
    path = write(tmp_path, 'size,action,reward\n5" nail,a,1\n7" nail,b,0\n"9,\n""",a,0\n')
    assert ingested(path)["size"].to_list() == ['5" nail', '7" nail', '9,\n"']


def test_rows_and_letters_may_straddle_blocks(tmp_path):
    note = "é\n" * 500
    rows = BLOCK // 1500 + 100
    table = ingested(write(tmp_path, plain_log(rows, note=[note + "x"] * rows).write_csv()))
    assert table["note"].value_counts().rows() == [(note + "x", rows)]


def test_a_code_page_is_noticed_late_and_can_be_named(tmp_path):
    text = "action,reward,city\n" + "a,1,Paris\nb,0,Paris\n" * 9_000 + "a,1,Köln\n"
    layout, _ = load(write(tmp_path, text.encode("cp1252")))
    assert layout.features[0].levels == ("Paris", "Köln") and "assumed_encoding" in codes(layout)
    path = write(tmp_path, "action,reward\n東京,1\n大阪,0\n".encode("shift_jis"))
    assert load(path, encoding="shift_jis")[0].actions == ("東京", "大阪")
    assert "not known" in refusal(path, encoding="rot13")
    assert "line 3" in refusal(write(tmp_path, "action,reward\né,1\n".encode() + b"\xe9,0\n"))


def test_json_keeps_the_types_that_a_column_mixes(tmp_path):
    lines = [{"action": action, "reward": reward} for action, reward in [(7, True), ("007", 0.5), (True, 2)]]
    table = ingested(write(tmp_path, "\n".join(map(json.dumps, lines)), "log.jsonl"))
    assert table.rows() == [("7", 1.0), ("007", 0.5), ("true", 2.0)]


def test_nested_objects_become_columns(tmp_path):
    log = plain_log(user=[{"age": 30 + row % 7, "tags": ["x"]} for row in range(60)])
    for source in (log, write(tmp_path, log.write_ndjson(), "log.jsonl")):
        layout, _ = load(source)
        assert kinds(layout) == {"user.age": "number"} and list(layout.left_out) == ["user.tags"]


def test_the_sheet_is_the_largest_unless_named(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        plain_log(4).write_excel(book, "Pilot")
        LOG.write_excel(book, "Full")
    layout, _ = load(tmp_path / "book.xlsx")
    assert layout.rows == 60 and "sheet_chosen" in codes(layout)
    assert load(tmp_path / "book.xlsx", sheet="pilot")[0].rows == 4


def test_limits_are_refused_by_name(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "action")
        sheet.write("XFD1048576", 1)
    for path in (
        tmp_path / "far.xlsx",
        write(tmp_path, gzip.compress(b"x" * (maxima.LINE_BYTES + 2**18), 1), "line.csv.gz"),
        write(tmp_path, ",".join(f"c{n}" for n in range(maxima.COLUMNS + 1)), "wide.csv"),
        write(tmp_path, '{"a":' * 40 + "1" + "}" * 40, "deep.jsonl"),
        write(tmp_path, '{"a":' + "[" * 100_000, "deeper.jsonl"),
    ):
        assert "limit" in refusal(path)


def test_other_binary_files_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        archive.writestr("log.csv", CSV)
    assert "Unzip" in refusal(tmp_path / "logs.zip")
    assert "not a table" in refusal(write(tmp_path, b"\x7fELF\x02\x01\x01\0\0 and so on"))
