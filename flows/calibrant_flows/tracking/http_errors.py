"""What a failed request to Prefect means: whether to ask again and when, and how to say it in plain words."""

from http import HTTPStatus

import httpx
from prefect.exceptions import ObjectAlreadyExists, ObjectNotFound

_RETRYABLE = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_AUTH_FAILURES = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN, HTTPStatus.PROXY_AUTHENTICATION_REQUIRED)
_USUAL_PAUSE = 0.5


class UnderMaintenance(httpx.HTTPStatusError):
    """The server says that it is under maintenance. Prefect's client would wait for that to end, however long."""


async def refuse_to_wait_for_maintenance(response: httpx.Response) -> None:
    """Raise `UnderMaintenance` for such an answer. This is a hook for each response that a client gets."""
    if response.is_error and response.headers.get("Prefect-Maintenance") == "true":
        raise UnderMaintenance("under maintenance", request=response.request, response=response)


def pause_before_retry(error: BaseException) -> float | None:
    """Return the seconds after which a request may work, or None if nothing suggests that it soon will."""
    if isinstance(error, httpx.HTTPStatusError):
        status = error.response.status_code
        if status not in _RETRYABLE and not error.response.is_server_error:
            return None
        asked = error.response.headers.get("Retry-After", "")
        return max(float(asked), _USUAL_PAUSE) if asked.replace(".", "", 1).isdecimal() else _USUAL_PAUSE
    is_transient = isinstance(error, httpx.TimeoutException | httpx.ReadError | httpx.WriteError | httpx.ProtocolError)
    return _USUAL_PAUSE if is_transient else None


def is_item_rejected(error: BaseException) -> bool:
    """Say whether a server that works has refused just this item, for good: it was deleted, say, or is too large."""
    if isinstance(error, ObjectNotFound | ObjectAlreadyExists):
        return True
    if not isinstance(error, httpx.HTTPStatusError):
        return False
    return error.response.is_client_error and error.response.status_code not in (*_RETRYABLE, *_AUTH_FAILURES)


def is_wrong_password(error: BaseException) -> bool:
    return isinstance(error, httpx.HTTPStatusError) and error.response.status_code in _AUTH_FAILURES[:2]


def describe(error: BaseException) -> str:
    """Return what went wrong, as the end of a sentence that begins with the server."""
    if isinstance(error, UnderMaintenance):
        return "is under maintenance"
    if is_wrong_password(error):
        return "refuses the password or key"
    if isinstance(error, httpx.HTTPStatusError):
        return f"answers {error.response.status_code} {error.response.reason_phrase}".strip()
    if isinstance(error, httpx.TimeoutException):
        return "does not answer in time"
    if isinstance(error, httpx.TransportError):
        return f"cannot be reached ({str(error) or type(error).__name__})"
    return f"could not be used ({error!r})"
