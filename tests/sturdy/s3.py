"""A local S3 server, with the bucket `lab`."""

import contextlib
import logging
import urllib.request

from moto.server import ThreadedMotoServer


@contextlib.contextmanager
def s3_server(ip):
    """Give the environment variables that lead to the server."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip, 0, verbose=False)
    server.start()
    url = f"http://{ip}:{server.get_host_and_port()[1]}"
    send = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    try:
        send(urllib.request.Request(f"{url}/moto-api/reset", method="POST")).close()
        send(urllib.request.Request(f"{url}/lab", method="PUT")).close()
        # With keys given, no client asks a cloud's metadata address for some.
        keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test"}
        yield keys | {"AWS_ENDPOINT_URL": url, "AWS_REGION": "us-east-1"}
    finally:
        server.stop()
