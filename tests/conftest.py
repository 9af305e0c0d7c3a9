import os
import uuid

import pytest
from storing import credentials, serving


@pytest.fixture(scope="session")
def store():
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        with serving() as running:
            for name, value in credentials(running.endpoint).items():
                patch.setenv(name, value)
            yield running


@pytest.fixture
def bucket(store):
    """The name of a new one, on a server that behaves."""
    store.fault, name = None, uuid.uuid4().hex
    store.client.create_bucket(Bucket=name)
    store.requests.clear()
    return name
