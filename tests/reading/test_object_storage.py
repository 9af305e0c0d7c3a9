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
from storing import KEY, SECRET, serving

import fnpg_cli
from fnpg_cli import FnpgError
from fnpg_cli.core import objects
from fnpg_cli.core.credentials import store_options
from fnpg_cli.files.finding.shards import list_shards
from fnpg_cli.files.write.output import check_outputs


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
    here, there = (
        [(shard.path.removeprefix(root), shard.hive) for shard in list_shards([root + pattern])] for root in logs
    )
    assert here == there and here


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("**/*.csv", ["a.csv", "run1/b.csv", "run[1]/c.csv", "run[1]/day=1/d.csv"]),
        ("*", ["a.csv", "run1/b.csv", "run[1]/c.csv", "run[1]/day=1/d.csv"]),
        ("*/*/*.csv", ["run[1]/day=1/d.csv"]),
        ("_temp*/*/*.csv", ["_temporary/0/a.csv"]),
        ("*/", ["run1/b.csv", "run[1]/c.csv", "run[1]/day=1/d.csv"]),
        ("run[1]/", ["run[1]/c.csv", "run[1]/day=1/d.csv"]),
        ("run[1]/*.csv", ["run[1]/c.csv"]),
        ("run[12]/*.csv", ["run1/b.csv"]),
    ],
)
def test_a_glob_skips_hidden_folders_and_yields_to_a_literal_name(store, bucket, tmp_path, pattern, expected):
    for name in ("a", "_temporary/0/a", "run1/b", "run1/_temporary/b", "run[1]/c", "run[1]/day=1/d"):
        write(tmp_path, "x", f"{name}.csv")
    store.put(tmp_path, bucket)
    for root in (f"{tmp_path}/", f"s3://{bucket}/"):
        assert [shard.path.removeprefix(root) for shard in list_shards([root + pattern])] == expected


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


@pytest.mark.parametrize("others", [[], ["prefix=&"]])
def test_a_job_that_may_list_only_its_own_folder(logs, store, others):
    store.fault = lambda method, address: "deny" * all(part not in f"{address}&" for part in ["logs", *others])
    assert fnpg_cli.ingest(logs[1])["rows"] == 480


@pytest.mark.parametrize("name", ["t", "cold.parquet"])
def test_an_archived_object(store, bucket, name):
    store.client.put_object(Bucket=bucket, Key=name, Body=b"PAR1", StorageClass="GLACIER")
    assert f"{name}: it is archived" in refusal(f"s3://{bucket}/{name}")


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


@pytest.mark.parametrize("source", ["s3://{}/logs/day=1/part 9.csv", "s3a://{}//logs/", "s3://{}/logs/*/*.csv"])
@pytest.mark.parametrize("bucket_url", ["s3://{}", "s3a://{}", "s3://{}/"])
def test_an_output_may_not_replace_an_input(logs, bucket, source, bucket_url):
    with pytest.raises(FnpgError, match="one of the inputs"):
        fnpg_cli.ingest(source.format(bucket), output=f"{bucket_url.format(bucket)}/logs/day=1/part 9.csv")


def test_nor_the_policy_the_items_or_another_output(logs, store, bucket):
    two_way_policy().save(f"s3://{bucket}/p.pkl")
    with pytest.raises(FnpgError, match="one of the inputs"):
        fnpg_cli.load(f"s3://{bucket}/p.pkl").export("sql", output=f"s3a://{bucket}/p.pkl")
    store.client.put_object(Bucket=bucket, Key="items.csv", Body=b"action,price\nleft,1\nright,2\n")
    with pytest.raises(FnpgError, match="one of the inputs"):
        fnpg_cli.fit(logs[0], items=f"s3://{bucket}//items.csv", output=f"s3://{bucket}/items.csv")
    with pytest.raises(FnpgError, match="two outputs"):
        fnpg_cli.simulate("coupons", rows=10, output=f"s3://{bucket}/a.csv", truth=f"s3a://{bucket}/a.csv")


def test_an_object_named_twice_counts_once(logs, bucket):
    assert fnpg_cli.ingest([logs[1], f"s3a://{bucket}//logs/"])["rows"] == 480


@pytest.mark.parametrize("config", ["services = mine\n[services mine]\ns3 =\n  endpoint_url = {}", "endpoint_url = {}"])
def test_the_endpoint_in_the_aws_config_file(logs, store, tmp_path, monkeypatch, config):
    monkeypatch.setenv("AWS_CONFIG_FILE", str(write(tmp_path, "[default]\n" + config.format(store.endpoint), "config")))
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name)
    assert store_options("s3").get("endpoint") == store.endpoint  # before any request, which would go elsewhere
    assert len(list_shards([logs[1]])) == 8


def test_the_endpoint_of_a_region_and_a_bad_one(store, monkeypatch):
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name)
    assert "endpoint" not in store_options("s3")
    monkeypatch.setenv("AWS_REGION", "cn-north-1")
    assert store_options("s3")["endpoint"] == "https://s3.cn-north-1.amazonaws.com.cn"
    monkeypatch.setenv("AWS_ENDPOINT_URL", "no address")
    with pytest.raises(FnpgError, match="AWS_ENDPOINT_URL"):
        store_options("s3")


def test_a_named_profile_is_used(logs, store, tmp_path, monkeypatch):
    profile = write(tmp_path, "[work]\naws_access_key_id = AKIAOFTHEPROFILE\naws_secret_access_key = made-up\n", "keys")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(profile))
    monkeypatch.setenv("AWS_PROFILE", "work")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    assert list_shards([logs[1]]) and "AKIAOFTHEPROFILE" in store.requests[-1][2]
    monkeypatch.setenv("AWS_PROFILE", "absent")
    assert "AWS_PROFILE" in refusal(logs[1])


@pytest.fixture
def connection_string(monkeypatch):
    """Sets one for the account "logs", with a made-up key."""
    for name in [name for name in os.environ if name.startswith("AZURE_")]:
        monkeypatch.delenv(name)
    start = "AccountName=logs;AccountKey=bWFkZSB1cA==;"
    return lambda rest: monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", start + rest)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("BlobEndpoint=http://127.0.0.1:1/logs", {"endpoint": "http://127.0.0.1:1/logs", "allow_http": "true"}),
        ("DefaultEndpointsProtocol=https;EndpointSuffix=core.windows.net", {}),
        ("EndpointSuffix=core.chinacloudapi.cn", {"endpoint": "https://logs.blob.core.chinacloudapi.cn"}),
        (" blobendpoint=https://a.invalid;EndpointSuffix=b.invalid", {"endpoint": "https://a.invalid"}),
    ],
)
def test_azures_connection_string(connection_string, text, expected):
    connection_string(text)
    assert store_options("az") == {"account_name": "logs", "account_key": "bWFkZSB1cA=="} | expected


def test_a_connection_string_serves_only_its_own_account(connection_string):
    connection_string("EndpointSuffix=core.chinacloudapi.cn")
    bucket, options = objects.client_settings("abfss://c@logs.dfs.core.chinacloudapi.cn/k")
    assert (bucket, options["endpoint"]) == ("az://c", "https://logs.blob.core.chinacloudapi.cn")
    other = "abfss://c@other.dfs.core.windows.net"
    assert objects.client_settings(f"{other}/k") == (other, {"account_name": "other"})
    assert objects.resolved(f"{other}/k") != objects.resolved("az://c/k")


@pytest.fixture
def archive(connection_string):
    """An Azure account on the loopback interface, in which every blob exists, and is archived."""

    def answer(request, respond):
        if request["REQUEST_METHOD"] == "HEAD":
            respond(
                "200 OK", [("Content-Length", "9"), ("ETag", "1"), ("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT")]
            )
            return []
        listing = "comp=list" in request["QUERY_STRING"]
        respond("200 OK" if listing else "409 Conflict", [])
        return [b"<EnumerationResults><Blobs/></EnumerationResults>" if listing else b"<Code>BlobArchived</Code>"]

    with serving(answer) as server:
        connection_string(f"BlobEndpoint={server.endpoint}/logs")
        yield


def test_an_archived_blob(archive):
    assert "it is archived" in refusal("az://c/log.csv")


@pytest.mark.parametrize("container", ["abfs://c", "abfss://c@logs.dfs.core.windows.net", "az://c/"])
def test_azures_spellings_name_one_blob(archive, container):
    assert len(list_shards(["az://c/log.csv", f"{container}/log.csv"])) == 1
    with pytest.raises(FnpgError, match="one of the inputs"):
        check_outputs([f"{container}/log.csv"], ["az://c/log.csv"])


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
