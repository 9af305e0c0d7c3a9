"""An S3-compatible server on the loopback interface, which can be made to misbehave."""

import logging
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field

KEY, SECRET = "AKIAMADEUPFORTESTS00", "made-up-secret-for-tests"


def credentials(endpoint):
    """Made-up keys, and no look-up anywhere else."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": "/dev/null",
        "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
        "NO_PROXY": "127.0.0.1",
    }


@dataclass
class Store:
    app: object
    endpoint: str = ""
    client: object = None
    fault: object = None  # a function from a request's method and address to "deny", "drop" or None
    requests: list = field(default_factory=list)  # the method, address, signature and bytes sent of each

    def put(self, folder, prefix):
        for path in filter(lambda path: path.is_file(), folder.rglob("*")):
            bucket, key = f"{prefix}/{path.relative_to(folder)}".split("/", 1)
            self.client.put_object(Bucket=bucket, Key=key, Body=path.read_bytes())

    def keys(self, bucket):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=bucket)
        return [entry["Key"] for page in pages for entry in page.get("Contents", ())]

    def __call__(self, request, respond):
        method, address = request["REQUEST_METHOD"], f"{request['PATH_INFO']}?{request['QUERY_STRING']}"
        fault = self.fault and self.fault(method, address)
        if "list-type" in address:
            request["QUERY_STRING"] += "&max-keys=3"  # so that every listing has several pages
        if fault and method != "GET":
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        if fault == "deny":
            respond("403 Forbidden", [])
            return [f"<Error><Code>AccessDenied</Code><AWSAccessKeyId>{KEY}</AWSAccessKeyId></Error>".encode()]
        if fault == "drop" and method != "GET":
            request["werkzeug.socket"].shutdown(2)
            raise ConnectionError
        body = b"".join(self.app(request, respond))
        self.requests.append((method, address, request.get("HTTP_AUTHORIZATION", ""), len(body)))
        return [body[: len(body) // 2] if fault else body]


@contextmanager
def serving(app=None):
    """`app` answers in place of S3."""
    import boto3
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    store = Store(app or create_backend_app("s3"))
    server = make_server("127.0.0.1", 0, store, threaded=True)
    store.endpoint = f"http://127.0.0.1:{server.port}"
    store.client = boto3.client(
        "s3", "us-east-1", endpoint_url=store.endpoint, aws_access_key_id=KEY, aws_secret_access_key=SECRET
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield store
    finally:
        server.shutdown()
