"""Who may make which request. Everything is decided from the request line and the headers."""

import hashlib
import hmac
import ipaddress
from collections.abc import Sequence

from pydantic import SecretStr

from app.api.problems import HttpError
from app.settings import Settings

OPEN, READ, ADMIN = range(3)
PROBES = ("/livez", "/readyz")

Headers = dict[bytes, bytes]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def level_needed(method: str, path: str) -> int:
    """Return the key that a request needs. Pages and probes are open: they hold no data."""
    if not path.startswith(("/v1", "/metrics")):
        return OPEN
    if path.startswith("/v1/models") and method in ("GET", "HEAD", "POST"):
        return READ
    return READ if path == "/metrics" else ADMIN


class Access:
    def __init__(self, settings: Settings) -> None:
        self._keys = [*_digests(settings.read_keys, READ), *_digests(settings.admin_keys, ADMIN)]
        self._any_host = settings.allow_anonymous
        self._last_good_host = b"localhost"

    def check(self, method: str, path: str, headers: Headers) -> None:
        """Raise the 401 or 403 that a request deserves, if any."""
        if not self._keys:
            if path not in PROBES:
                self._check_origin(headers)
        elif (needed := level_needed(method, path)) and self._level(headers) < needed:
            raise HttpError(403, "admin_key_needed", "This route needs an admin key, and that is a read key.")

    def _level(self, headers: Headers) -> int:
        scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
        challenge = {"WWW-Authenticate": "Bearer"}
        if scheme.lower() != b"bearer":
            raise HttpError(401, "key_needed", "Send a key in the header `Authorization: Bearer KEY`.", challenge)
        # Digests have one length and all are compared, so the time says nothing about any key.
        digest = hashlib.sha256(token.strip()).digest()
        level = max(level * hmac.compare_digest(digest, known) for known, level in self._keys)
        if not level:
            raise HttpError(401, "unknown_key", "That key is not one of this service's keys.", challenge)
        return level

    def _check_origin(self, headers: Headers) -> None:
        """Without keys, any web page that the user visits could otherwise reach the service."""
        host = headers.get(b"host", b"localhost")
        if host != self._last_good_host and not self._any_host:
            text = host.decode("latin-1")
            if not is_loopback(text[1:].partition("]")[0] if text.startswith("[") else text.partition(":")[0]):
                cure = "Use localhost, or set keys or TOPDOT_ALLOW_ANONYMOUS=true."
                raise HttpError(403, "foreign_host", f"Without keys, the Host must be a loopback address. {cure}")
            self._last_good_host = host
        if b"origin" in headers and headers[b"origin"].partition(b"://")[2].lower() != host.lower():
            raise HttpError(403, "foreign_origin", "Without keys, pages of another origin may not call the service.")


def _digests(keys: Sequence[SecretStr], level: int) -> list[tuple[bytes, int]]:
    return [(hashlib.sha256(key.get_secret_value().encode()).digest(), level) for key in keys]
