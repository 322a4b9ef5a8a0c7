"""Loopback servers whose answers a test can spoil."""

import threading
from contextlib import contextmanager

from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response


class Spoiled:
    """A WSGI app. `fault(request)` gives the status to answer with instead, if any."""

    def __init__(self, app):
        self.app, self.fault = app, lambda request: None

    def __call__(self, environ, start):
        if status := self.fault(Request(environ)):
            code = "AccessDenied" if status == 403 else "ServiceUnavailable"
            body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"
            return Response(body, status, mimetype="application/xml")(environ, start)
        return self.app(environ, start)

    def fail(self, status, ending, times):
        left = [status] * times
        self.fault = lambda request: left and request.path.endswith(ending) and left.pop()
        return left


@contextmanager
def serving(app):
    spoiled = Spoiled(app)
    server = make_server("127.0.0.1", 0, spoiled, threaded=True)
    spoiled.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield spoiled
    finally:
        server.shutdown()


def files_in(folder):
    """Serves them, and lists nothing."""
    from werkzeug.exceptions import NotFound
    from werkzeug.utils import send_from_directory

    def app(environ, start):
        try:
            return send_from_directory(folder, environ["PATH_INFO"][1:], environ)(environ, start)
        except NotFound as error:
            return error(environ, start)

    return app
