"""An S3 server on loopback, which can be told to answer as S3 does on a bad day."""

import http.client
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pytest

Fault = tuple[int, str, str]
"""A status, and the code and the message of S3's error document."""
SLOW_DOWN = (503, "SlowDown", "Please reduce your request rate.")


class S3Server:
    def __init__(self) -> None:
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto = DomainDispatcherApplication(create_backend_app)
        self._server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.port = self._server.server_port
        self.requests: list[tuple[str, str]] = []
        self.fault: Callable[[str, str], Fault | None] = lambda method, path: None

    def make_bucket(self, name: str) -> None:
        self._request("PUT", f"/{name}")

    def _request(self, method: str, path: str) -> None:
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        connection.request(method, path)
        assert connection.getresponse().status == 200
        connection.close()

    def _answer(self, request, start):
        self.requests.append((request["REQUEST_METHOD"], request["PATH_INFO"]))
        if not (fault := self.fault(*self.requests[-1])):
            return self._moto(request, start)
        status, code, message = fault
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        body = (
            f'<?xml version="1.0"?>\n<Error><Code>{code}</Code><Message>{message}</Message></Error>'.encode()
        )
        start(f"{status} Fault", [("Content-Length", str(len(body)))])
        return [] if request["REQUEST_METHOD"] == "HEAD" else [body]


@contextmanager
def serving() -> Iterator[S3Server]:
    """Every ``s3://`` URL inside the block is on this server, which has the bucket ``data``."""
    with pytest.MonkeyPatch.context() as patch:
        # Everything is given, so that nothing looks for credentials or a region anywhere.
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
        patch.setenv("AWS_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("REC_DIST_AWS_CREDENTIALS", "environment")
        patch.setenv("no_proxy", "127.0.0.1")
        server = S3Server()
        patch.setenv("AWS_ENDPOINT_URL_S3", f"http://127.0.0.1:{server.port}")
        threading.Thread(target=server._server.serve_forever, daemon=True).start()
        try:
            server._request("POST", "/moto-api/reset")  # All servers of a process share their buckets.
            server.make_bucket("data")
            yield server
        finally:
            server._server.shutdown()
            server._server.server_close()
