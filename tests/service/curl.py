"""The few options of curl that the docs use, for a machine that has none."""

import argparse
import sys
from pathlib import Path

import httpx

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("url")
    parser.add_argument("-sS", action="store_true")
    parser.add_argument("-H", action="append", default=[])
    parser.add_argument("--data-binary", dest="body")
    given = parser.parse_args()
    body = Path(given.body[1:]).read_bytes() if given.body and given.body.startswith("@") else given.body
    headers = dict(header.split(": ", 1) for header in given.H)
    reply = httpx.request("GET" if body is None else "POST", given.url, content=body, headers=headers, timeout=60)
    sys.stdout.buffer.write(reply.content)
