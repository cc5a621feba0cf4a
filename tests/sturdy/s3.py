"""A local S3 server, with the bucket `lab`."""

import contextlib
import logging
import threading
import urllib.request

from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server


@contextlib.contextmanager
def s3_server(ip, wrap=lambda app: app):
    """Give the environment variables that lead to the server. `wrap` may add WSGI middleware."""
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    app = wrap(DomainDispatcherApplication(create_backend_app))
    server = make_server(ip, 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    url = f"http://{ip}:{server.port}"
    send = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    try:
        send(urllib.request.Request(f"{url}/moto-api/reset", method="POST")).close()
        send(urllib.request.Request(f"{url}/lab", method="PUT")).close()
        # With keys given, no client asks a cloud's metadata address for some.
        keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test"}
        yield keys | {"AWS_ENDPOINT_URL": url, "AWS_REGION": "us-east-1"}
    finally:
        server.shutdown()
