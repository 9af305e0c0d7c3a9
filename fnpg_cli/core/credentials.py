"""Finding each cloud's credentials where its own tools do."""

import os
from functools import cache
from typing import Any

from fnpg_cli.core.errors import FnpgError

_CONNECTION_STRING = {
    "AccountName": "account_name",
    "AccountKey": "account_key",
    "SharedAccessSignature": "sas_key",
    "BlobEndpoint": "endpoint",
}
# With none of these, Azure's client would try only a managed identity.
_AZURE_SECRETS = ("KEY", "TOKEN", "SECRET", "TOKEN_FILE", "CONNECTION_STRING", "USE_EMULATOR", "SKIP_SIGNATURE")


def store_options(scheme: str) -> dict[str, str]:
    """What the storage client cannot find for itself. It does read Google's credentials, and each cloud's variables."""
    options = _aws() if scheme == "s3" else _azure() if scheme == "az" else {}
    return options | ({"allow_http": "true"} if options.get("endpoint", "").startswith("http://") else {})


def _aws() -> dict[str, str]:
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        session = _aws_session(tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))))
        profile, found = session.get_scoped_config(), session.get_credentials()
        keys = found and found.get_frozen_credentials()  # renewed, if they are about to expire
    except (BotoCoreError, ClientError) as error:
        raise FnpgError(
            f"Cannot get AWS credentials ({type(error).__name__}). Check AWS_PROFILE, or sign in again."
        ) from None
    options = {
        "region": os.environ.get("AWS_REGION") or session.get_config_variable("region"),
        "endpoint": os.environ.get("AWS_ENDPOINT_URL_S3")
        or os.environ.get("AWS_ENDPOINT_URL")
        or profile.get("endpoint_url"),
    }
    if keys:
        options |= {"access_key_id": keys.access_key, "secret_access_key": keys.secret_key, "token": keys.token}
    else:
        options["skip_signature"] = "true"  # a public bucket needs none
    return {name: value for name, value in options.items() if value}


@cache
def _aws_session(environment: tuple[tuple[str, str], ...]) -> Any:
    import botocore.session

    return botocore.session.Session()


def _azure() -> dict[str, str]:
    parts = (part.partition("=") for part in os.environ.get("AZURE_STORAGE_CONNECTION_STRING", "").split(";"))
    options = {_CONNECTION_STRING[name]: value for name, _, value in parts if name in _CONNECTION_STRING}
    for variable, name in (("AZURE_STORAGE_ACCOUNT", "account_name"), ("AZURE_STORAGE_KEY", "account_key")):
        options |= {name: os.environ[variable]} if variable in os.environ else {}
    secret = any(name.startswith("AZURE_") and name.endswith(_AZURE_SECRETS) for name in os.environ)
    signed_in = os.path.exists(os.path.expanduser("~/.azure/azureProfile.json"))
    return options | ({"use_azure_cli": "true"} if signed_in and not secret else {})
