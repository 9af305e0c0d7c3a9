"""Finding each cloud's credentials and endpoint where its own tools do."""

import os
import re
from functools import cache
from typing import Any

from fnpg_cli.core.messages import FnpgError

_CONNECTION_STRING = {
    "accountname": "account_name",
    "accountkey": "account_key",
    "sharedaccesssignature": "sas_key",
    "blobendpoint": "endpoint",
    "usedevelopmentstorage": "use_emulator",
}
# The storage client has these endpoints by itself, and lets its own variables change them.
_USUAL_S3, _USUAL_AZURE = r"https://s3(\.[\w-]+)?\.amazonaws\.com", "core.windows.net"
# With none of these, Azure's client would try only a managed identity.
_AZURE_SECRETS = ("KEY", "TOKEN", "SECRET", "TOKEN_FILE", "CONNECTION_STRING", "USE_EMULATOR", "SKIP_SIGNATURE")


def store_options(cloud: str, account: str = "") -> dict[str, str]:
    """What the storage client cannot find for itself. It does read Google's credentials, and each cloud's variables.

    `account` is the Azure account that an address names, if it names one.
    """
    options = _aws() if cloud == "s3" else _azure(account) if cloud == "az" else {}
    return options | ({"allow_http": "true"} if options.get("endpoint", "").startswith("http://") else {})


def default_azure_account() -> str:
    """That of an address which names none."""
    return (_azure_settings().get("account_name") or os.environ.get("AZURE_STORAGE_ACCOUNT_NAME", "")).lower()


def _aws() -> dict[str, str]:
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        session = _aws_session(tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))))
        found = session.get_credentials()
        keys = found and found.get_frozen_credentials()  # renewed, if they are about to expire
    except (BotoCoreError, ClientError) as error:
        raise FnpgError(
            f"Cannot get AWS credentials ({type(error).__name__}). Check AWS_PROFILE, or sign in again."
        ) from None
    region = os.environ.get("AWS_REGION") or session.get_config_variable("region")
    options = {"region": region, "endpoint": _s3_endpoint(session, region)}
    if keys:
        options |= {"access_key_id": keys.access_key, "secret_access_key": keys.secret_key, "token": keys.token}
    else:
        options["skip_signature"] = "true"  # a public bucket needs none
    return {name: value for name, value in options.items() if value}


@cache
def _aws_session(environment: tuple[tuple[str, str], ...]) -> Any:
    import botocore.session

    return botocore.session.Session()


@cache
def _s3_endpoint(session: Any, region: str | None) -> str | None:
    from botocore import UNSIGNED
    from botocore.config import Config
    from botocore.exceptions import BotoCoreError

    # The storage client puts the bucket in the path, which FIPS endpoints do not take.
    config = Config(signature_version=UNSIGNED, use_fips_endpoint=False)
    try:
        endpoint: str = session.create_client("s3", region, config=config).meta.endpoint_url
    except (BotoCoreError, ValueError) as error:
        raise FnpgError(
            f"Cannot tell S3's endpoint ({type(error).__name__}). "
            "Check AWS_REGION, AWS_ENDPOINT_URL, and the profile's endpoint_url and services."
        ) from None
    return None if re.fullmatch(_USUAL_S3, endpoint) else endpoint


def _azure(account: str) -> dict[str, str]:
    options = _azure_settings()
    if account:  # another account's key and endpoint would reach that account's container of the same name
        options = (options if default_azure_account() in ("", account) else {}) | {"account_name": account}
    secret = any(name.startswith("AZURE_") and name.endswith(_AZURE_SECRETS) for name in os.environ)
    signed_in = os.path.exists(os.path.expanduser("~/.azure/azureProfile.json"))
    return options | ({"use_azure_cli": "true"} if signed_in and not secret else {})


def _azure_settings() -> dict[str, str]:
    parts = (part.partition("=") for part in os.environ.get("AZURE_STORAGE_CONNECTION_STRING", "").split(";"))
    given = {name.strip().lower(): value.strip() for name, _, value in parts}
    options = {option: given[name] for name, option in _CONNECTION_STRING.items() if name in given}
    for variable, name in (("AZURE_STORAGE_ACCOUNT", "account_name"), ("AZURE_STORAGE_KEY", "account_key")):
        options |= {name: os.environ[variable]} if variable in os.environ else {}
    if (suffix := given.get("endpointsuffix") or _USUAL_AZURE) != _USUAL_AZURE and "account_name" in options:
        protocol = given.get("defaultendpointsprotocol", "https").lower()
        options.setdefault("endpoint", f"{protocol}://{options['account_name']}.blob.{suffix}")
    return options
