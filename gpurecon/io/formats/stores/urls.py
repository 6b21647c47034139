"""Servers behind ``http(s)://``, ``s3://`` and ``gs://``, as TensorStore is to reach them.

A URL's password and query may be secrets. They go to the server, and into no name or message.
"""

from __future__ import annotations

import base64
import os
import re
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

from gpurecon.errors import InputError, SettingsError
from gpurecon.structures.volume import LostInputError

# Neuroglancer puts the format in front of a URL. `pathlib` leaves one slash of the two.
_URL = re.compile(r"(?:(?:precomputed|n5|zarr[23]?)://?)?(https?|s3|gs)://?(.*)", re.I | re.S)
# In me:123/abc@host, 123 may be a port or the start of a password.
_UNCLEAR_LOGIN = re.compile(
    r"((?>(?:(?:precomputed|n5|zarr[23]?)://?)?[\w+.-]+://?))[^/?#:]*:[^/?#]*[/?#].*@", re.I | re.S
)
_CACHE_MB = 512
# A chunk is tried for about half a minute. Metadata is given up sooner, as a URL may be mistyped.
_CHUNK_RETRIES = {"max_retries": 9, "initial_delay": "0.1s", "max_delay": "8s"}
_METADATA_RETRIES = {"max_retries": 5, "initial_delay": "0.1s", "max_delay": "8s"}
_TIMEOUTS = {  # without these, TensorStore waits for ever on a server that has fallen silent
    "TENSORSTORE_CURL_CONNECT_TIMEOUT_SECONDS": "20",
    "TENSORSTORE_CURL_LOW_SPEED_TIME_SECONDS": "60",
    "TENSORSTORE_CURL_LOW_SPEED_LIMIT_BYTES": "1",
}
_AWS_FILES = {
    "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials",
    "AWS_CONFIG_FILE": "~/.aws/config",
}
_AWS_ROLE_VARIABLES = (
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
)
_GCS_PUBLIC_URL = "https://storage.googleapis.com"


class AccessDeniedError(LostInputError):
    """A server refuses a request. Object stores also answer so for a file that does not exist."""


def is_url(name: object) -> bool:
    """Return whether a name or path is a URL that we read."""
    return isinstance(name, str | os.PathLike) and bool(_URL.fullmatch(str(name)))


def without_secrets(name: object) -> str:
    """Return a URL without its user, password and query, and any other name as it is.

    Where there is no telling which part is the password, only the scheme is left.
    """
    if not has_scheme(name):
        return str(name)
    if unclear := _UNCLEAR_LOGIN.match(str(name)):
        return f"{unclear[1]}..."
    return re.sub(r"(?s)(?<=/)[^/?#]*@|[?#].*", "", str(name))


def has_scheme(name: object) -> bool:
    """Return whether a name is a URL of any kind."""
    return is_url(name) or bool(re.match(r"[a-zA-Z][\w+.-]+://", str(name)))


@dataclass(frozen=True)
class Server:
    """A host or a bucket, and the secrets that its URL held.

    ``asks_for_role`` says whether the credentials of an EC2 instance's role are to be sought.
    """

    scheme: str
    host: str
    user: str = field(default="", repr=False)
    query: str = field(default="", repr=False)
    asks_for_role: bool = False

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}"

    @classmethod
    def split(cls, url: object) -> tuple[Server, PurePosixPath]:
        """Return a URL's server, and the absolute path on it."""
        match = _URL.fullmatch(str(url))
        assert match is not None
        try:
            parts = urlsplit(f"{match[1]}://{match[2]}")
            is_sound = bool(parts.hostname) and parts.port != 0
        except ValueError:
            is_sound = False
        if not is_sound or _UNCLEAR_LOGIN.match(str(url)):  # any part of it may be secret
            raise InputError(
                f"the {match[1]} URL has no valid host or port; check it, and percent-encode any "
                "of / ? # @ in a password, and any @ after the host"
            )
        user, _, host = parts.netloc.rpartition("@")
        server = cls(parts.scheme, host, user, parts.query)
        if not server.is_http and (user or parts.query):
            raise InputError(f"{server}: takes credentials from the environment, not from the URL")
        return server, PurePosixPath("/", unquote(parts.path) if server.is_http else parts.path)

    @property
    def is_http(self) -> bool:
        return self.scheme in ("http", "https")

    @property
    def may_have_role(self) -> bool:
        """Whether it is a bucket for which the user has set nothing, but the machine may have."""
        is_turned_off = os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
        return self.scheme == "s3" and _aws_credentials() is None and not is_turned_off

    def key_value_store(self, folder: PurePosixPath) -> dict[str, Any]:
        """Return TensorStore's description of a folder on this server."""
        path = f"{folder.as_posix().rstrip('/')}/"
        if self.is_http:
            login = base64.b64encode(unquote(self.user).encode()).decode()
            headers = [f"authorization: Basic {login}"] if self.user else []
            base = f"{self}?{self.query}" if self.query else str(self)
            return {"driver": "http", "base_url": base, "path": path, "headers": headers}
        if self.scheme == "gs" and _is_anonymous():
            base = os.environ.get("TENSORSTORE_GCS_HTTP_URL", _GCS_PUBLIC_URL)
            return {"driver": "http", "base_url": base, "path": f"/{self.host}{path}"}
        if self.scheme == "gs":
            return {"driver": "gcs", "bucket": self.host, "path": path[1:]}
        source = _aws_credentials() or ("default" if self.asks_for_role else "anonymous")
        options = {
            "endpoint": os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"),
            "aws_credentials": None if source == "default" else {"type": source},
        }
        if options["endpoint"]:  # Amazon's own servers say in which region a bucket is
            region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
            options["aws_region"] = region or "us-east-1"
        given = {name: value for name, value in options.items() if value}
        return {"driver": "s3", "bucket": self.host, "path": path[1:], **given}

    def explained(self, error: Exception, name: object) -> InputError:
        """Return TensorStore's error as one of ours.

        A server's answer is never quoted, because it may repeat a key or a token.
        """
        text = str(error)
        status = re.search(r"(?:http_response_code='|HTTP code )(\d+)", text)
        answer = f" (HTTP {status[1]})" if status else ""
        if text.startswith(("PERMISSION_DENIED", "UNAUTHENTICATED")):
            advice = "" if self.is_http else ", or set GPURECON_ANONYMOUS=1 for a public bucket"
            return AccessDeniedError(
                f"{name}: access is denied{answer}; check the URL and your credentials{advice}"
            )
        curl = re.search(r"CURL error ([\w /()-]+)", text)
        if status or curl or text.startswith(("ABORTED", "UNAVAILABLE", "DEADLINE_EXCEEDED")):
            cause = answer or (f" ({curl[1].strip()})" if curl else "")
            return LostInputError(
                f"{name}: cannot be fetched{cause}; check the URL and the server, and run again"
            )
        # What follows the first bracket is the request, with its headers.
        cause = re.sub(r"\?[^\s\"]*", "", re.split(r" \[\w[\w ]*=|\n", text)[0])[:300]
        return InputError(f"{name}: cannot be read ({cause}); check that the store is whole")


def _is_anonymous() -> bool:
    return os.environ.get("GPURECON_ANONYMOUS", "0") not in ("", "0")


def _aws_credentials() -> str | None:
    """Return TensorStore's name for the source of credentials that the user has set, if any.

    Its default would do for all, but prints each source that it lacks and waits for an EC2 role.
    """
    if _is_anonymous():
        return "anonymous"
    if os.environ.get("AWS_ACCESS_KEY_ID"):
        return "environment"
    files = (os.environ.get(variable, usual) for variable, usual in _AWS_FILES.items())
    has_file = any(Path(file).expanduser().is_file() for file in files)
    return "default" if has_file or any(map(os.environ.get, _AWS_ROLE_VARIABLES)) else None


def context(*, for_chunks: bool) -> Any:
    """Return TensorStore's retries and, for chunks, the one cache that this process keeps."""
    megabytes = os.environ.get("GPURECON_CACHE_MB", str(_CACHE_MB)) if for_chunks else "0"
    if not megabytes.isdecimal():
        raise SettingsError(f"GPURECON_CACHE_MB must be a whole number, not '{megabytes}'")
    retries = _CHUNK_RETRIES if for_chunks else _METADATA_RETRIES
    return _context(int(megabytes), tuple(retries.items()))


@cache
def _context(megabytes: int, retries: tuple[tuple[str, object], ...]) -> Any:
    import tensorstore

    for name, value in _TIMEOUTS.items():
        os.environ.setdefault(name, value)
    resources = {f"{driver}_request_retries": dict(retries) for driver in ("http", "s3", "gcs")}
    resources["aws_credentials"] = {"type": "default"}  # so that it is set up only once
    return tensorstore.Context({"cache_pool": {"total_bytes_limit": megabytes << 20}, **resources})
