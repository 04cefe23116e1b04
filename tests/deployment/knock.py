"""Run in a container of the test stack: print which kinds of client each dask port answers."""

import asyncio
import json
import ssl
import subprocess
import sys

from distributed import rpc


def context(*identity):
    """It trusts any server, so that a refusal can only be the server's."""
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    made.check_hostname, made.verify_mode = False, ssl.CERT_NONE
    if identity:
        made.load_cert_chain(*identity)
    return made


async def answers(port, tls):
    address = f"{'tls' if tls else 'tcp'}://{port}"
    try:
        async with rpc(address, connection_args={"ssl_context": tls}, timeout=20) as peer:
            return "type" in await asyncio.wait_for(peer.identity(), 30)
    except (OSError, ValueError):  # the latter when a plain port speaks before the TLS client
        return False


if __name__ == "__main__":
    request = "openssl req -x509 -nodes -subj /CN=rowfit-dask -keyout key.pem -out cert.pem"
    subprocess.run(request.split(), check=True)
    clients = {
        "no TLS": None,
        "no certificate": context(),
        "another certificate": context("cert.pem", "key.pem"),
        "the stack's certificate": context("/tls/cert.pem", "/tls/key.pem"),
    }
    found = {
        port: [kind for kind, tls in clients.items() if asyncio.run(answers(port, tls))]
        for port in sys.argv[1:]
    }
    print(json.dumps(found))
