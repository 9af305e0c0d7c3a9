"""Object storage gives what a disk gives."""

import json
import os
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from deltalake import write_deltalake
from making import fnpg, two_way, two_way_policy
from reading.samples import refusal, write
from storing import KEY, SECRET

import fnpg_cli
from fnpg_cli import FnpgError
from fnpg_cli.core import objects
from fnpg_cli.core.credentials import store_options
from fnpg_cli.files.shards import list_shards


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setitem(
        objects._RETRIES,
        "backoff",
        {"init_backoff": timedelta(milliseconds=1), "max_backoff": timedelta(milliseconds=2), "base": 2},
    )


@pytest.fixture
def logs(tmp_path, store, bucket):
    """The same folder on disk and in the store."""
    for place, part in enumerate(two_way(480).iter_slices(60)):
        path = write(tmp_path, "", f"logs/day={place % 2}/part {place + 8}.{'csv' if place % 3 else 'parquet'}")
        (part.write_csv if place % 3 else part.write_parquet)(path)
    for name in ("_SUCCESS", "README.md", "_temporary/0.csv"):
        write(tmp_path, "not data", f"logs/{name}")
    store.put(tmp_path / "logs", f"{bucket}/logs")
    store.client.put_object(Bucket=bucket, Key="logs/day=0/", Body=b"")
    return f"{tmp_path}/logs", f"s3://{bucket}/logs"


def test_fit_evaluate_and_predict(logs, store, bucket, tmp_path):
    here, there = logs
    stored = f"s3://{bucket}/policy.pkl"
    policy = fnpg_cli.fit(here, output=tmp_path / "policy.pkl", policy_class="linear")
    fnpg("fit", f"{there}/", "-o", stored, "--policy-class", "linear")
    content = store.client.get_object(Bucket=bucket, Key="policy.pkl")["Body"].read()
    assert content == (tmp_path / "policy.pkl").read_bytes() and KEY.encode() not in content
    assert fnpg_cli.evaluate(stored, there)["lift"] == fnpg_cli.evaluate(policy, here)["lift"]
    for name in ("out.csv.gz", "out.parquet"):
        fnpg_cli.load(stored).predict(there, output=f"s3://{bucket}/{name}", keep="day")
        policy.predict(here, output=tmp_path / name, keep="day")
        assert store.client.get_object(Bucket=bucket, Key=name)["Body"].read() == (tmp_path / name).read_bytes()


@pytest.mark.parametrize("pattern", ["", "/day=1", "/*/*.csv", "/**/part 1?.*", "/day=[0]", "/day=0/part 8.parquet"])
def test_folders_and_globs_list_what_they_do_on_disk(logs, pattern):
    here, there = ([(own.path.removeprefix(root), own.hive) for own in list_shards([root + pattern])] for root in logs)
    assert here == there and here


def test_parquet_is_not_fetched_whole(store, bucket, tmp_path):
    noise = np.random.default_rng(0).bytes
    rows = two_way(2000).with_columns(picture=pl.Series([noise(4000) for _ in range(2000)]))
    rows.write_parquet(tmp_path / "rows.parquet")
    store.put(tmp_path, bucket)
    assert two_way_policy().predict(f"s3://{bucket}/rows.parquet").equals(two_way_policy().predict(rows))
    assert sum(request[-1] for request in store.requests) < (tmp_path / "rows.parquet").stat().st_size / 2


def test_a_delta_table(store, bucket, tmp_path):
    write_deltalake(tmp_path, two_way(300).to_arrow(), partition_by=["action"])
    write_deltalake(tmp_path, two_way(100).to_arrow(), partition_by=["action"], mode="overwrite")
    store.put(tmp_path, f"{bucket}/table")
    assert '"rows": 100' in fnpg("ingest", f"s3://{bucket}/table", "--json").stdout


def test_what_is_missing_is_named(store, bucket):
    assert "no such bucket" in refusal("s3://absent/logs/")
    assert f"s3://{bucket}/logs does not exist" in refusal(f"s3://{bucket}/logs")
    with pytest.raises(FnpgError, match="No such file"):
        fnpg_cli.load(f"s3://{bucket}/policy.pkl")
    with pytest.raises(FnpgError, match="no such bucket"):
        fnpg_cli.fit("never read", output="s3://absent/policy.pkl")


def test_a_denial_quotes_no_key(logs, store):
    store.fault = lambda method, address: "deny"
    for source in (logs[1], f"{logs[1]}/day=0/part 8.parquet"):
        assert "denied" in (message := refusal(source)) and KEY not in message


def test_one_file_can_be_read_and_written_without_the_right_to_list(logs, store, bucket):
    store.fault = lambda method, address: "deny" * ("list-type" in address)
    found = fnpg_cli.ingest(f"{logs[1]}/day=0/part 8.parquet", output=f"s3://{bucket}/clean.parquet")
    assert found["rows"] == fnpg_cli.ingest(f"s3://{bucket}/clean.parquet")["rows"] == 60


@pytest.mark.parametrize("address", [f"s3://{KEY}:{SECRET}@b/k", f"az://b/k?sig={SECRET}", f"https://b/k?s={SECRET}"])
def test_a_credential_in_the_address_is_refused_and_not_repeated(address):
    assert SECRET not in refusal(address)
    with pytest.raises(FnpgError) as caught:
        two_way_policy().save(address)
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize("name", ["day=0/part 8.parquet", "day=1/part 9.csv"])
def test_a_dropped_connection_is_tried_again_and_never_read_as_the_end(logs, store, name):
    drops = iter(["drop"] * 2)
    store.fault = lambda method, address: method == "GET" and "part" in address.split("?")[0] and next(drops, None)
    assert fnpg_cli.ingest(f"{logs[1]}/{name}")["rows"] == 60 and not list(drops)
    store.fault = lambda method, address: "drop" * (method == "GET" and "part" in address.split("?")[0])
    assert "did not answer in full" in refusal(f"{logs[1]}/{name}")


@pytest.mark.parametrize("fault", ["deny", "drop"])
def test_a_failed_write_leaves_what_was_there(store, bucket, fault, monkeypatch):
    monkeypatch.setattr(objects, "_PART_BYTES", 5 * 2**20)
    store.client.put_object(Bucket=bucket, Key="out.csv", Body=b"old")
    store.fault = lambda method, address: fault * ("partNumber=2" in address)
    with pytest.raises(FnpgError, match="Cannot write"):
        two_way_policy().predict(
            two_way(20).with_columns(note=pl.lit("x" * 400_000)), keep="note", output=f"s3://{bucket}/out.csv"
        )
    assert store.client.get_object(Bucket=bucket, Key="out.csv")["Body"].read() == b"old"
    assert store.keys(bucket) == ["out.csv"] and not store.client.list_multipart_uploads(Bucket=bucket).get("Uploads")


def test_an_object_that_changes_while_it_is_read(logs, store, bucket):
    [shard] = list_shards([f"{logs[1]}/day=1/part 9.csv"])
    store.client.put_object(Bucket=bucket, Key="logs/day=1/part 9.csv", Body=two_way(90).write_csv())
    assert "changed while" in refusal(shard)


def test_an_output_may_not_replace_an_input(logs):
    with pytest.raises(FnpgError, match="one of the inputs"):
        fnpg_cli.ingest(logs[1], output=f"{logs[1]}/day=1/part 9.csv")


def test_a_named_profile_is_used(logs, store, tmp_path, monkeypatch):
    profile = write(tmp_path, "[work]\naws_access_key_id = AKIAOFTHEPROFILE\naws_secret_access_key = made-up\n", "keys")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(profile))
    monkeypatch.setenv("AWS_PROFILE", "work")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    assert list_shards([logs[1]]) and "AKIAOFTHEPROFILE" in store.requests[-1][2]
    monkeypatch.setenv("AWS_PROFILE", "absent")
    assert "AWS_PROFILE" in refusal(logs[1])


def test_azures_connection_string(monkeypatch):
    text = "AccountName=logs;AccountKey=bWFkZSB1cA==;BlobEndpoint=http://127.0.0.1:1/logs"
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", text)
    expected = {"account_name": "logs", "account_key": "bWFkZSB1cA==", "endpoint": "http://127.0.0.1:1/logs"}
    assert store_options("az") == expected | {"allow_http": "true"}


def test_googles_client_is_set_up_by_its_variables(store, bucket, monkeypatch):
    """Google's XML interface is near enough to S3's for this server."""
    account = dict.fromkeys(("client_email", "private_key", "private_key_id"), "")
    account |= {"gcs_base_url": store.endpoint, "disable_oauth": True}
    for name in [name for name in os.environ if name.startswith("GOOGLE_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("GOOGLE_SERVICE_ACCOUNT_KEY", json.dumps(account))
    monkeypatch.setenv("GOOGLE_ALLOW_HTTP", "true")
    store.client.put_object(Bucket=bucket, Key="logs/1.csv", Body=two_way(60).write_csv(), ACL="public-read")
    assert fnpg_cli.ingest(f"gs://{bucket}/logs/", output=f"gs://{bucket}/clean.parquet")["rows"] == 60
    assert "clean.parquet" in store.keys(bucket)
