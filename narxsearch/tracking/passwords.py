"""A password in a tracking address stays in memory: files and messages get the rest."""

import json
import os
import re

# Jobs inherit the environment, on a cluster too, while their configs are written to disk.
_HELD = "NARXSEARCH_TRACKING_SECRETS"
_IN_QUERY = re.compile(r"(?<=[?&])(?:password|passwd|pwd|token|odbc_connect)=[^&\s]*&?", re.I)


def public(uri: str) -> str:
    """The address without its user and password."""
    if uri.startswith("sqlite"):
        return uri
    return _IN_QUERY.sub("", re.sub(r"//.*@", "//", uri)).rstrip("?&")


def scrubbed(message: str) -> str:
    return _IN_QUERY.sub("", re.sub(r"://\S*@", "://", message))


def withheld(uri: str) -> str:
    """The public address, from which `restored` gives the whole again, in child processes too."""
    if public(uri) != uri:
        os.environ[_HELD] = json.dumps(json.loads(os.environ.get(_HELD, "{}")) | {public(uri): uri})
    return public(uri)


def restored(uri: str) -> str:
    return json.loads(os.environ.get(_HELD, "{}")).get(uri, uri)
