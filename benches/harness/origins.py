"""The upstreams behind the proxies."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path

from .lab import Lab, render
from .net import free_address
from .nginx import start_nginx

BODY_BYTES = 95


def json_of_size(size: int) -> str:
    return '{"data":"' + "x" * (size - len('{"data":""}')) + '"}'


BODY = json_of_size(BODY_BYTES)
COMPLETION_TOKENS = 20
COMPLETION = {
    "id": "chat-1",
    "object": "chat.completion",
    "created": 1,
    "model": "small",
    "choices": [
        {"index": 0, "message": {"role": "assistant", "content": "Ebb."}, "finish_reason": "stop"}
    ],
    "usage": {"prompt_tokens": 1000, "completion_tokens": COMPLETION_TOKENS, "total_tokens": 1020},
}


def start_fixed_origin(lab: Lab, file_sizes: Mapping[str, int] | None = None) -> str:
    """An nginx that serves the given files under /files/, a chat completion, and else `BODY`."""
    address, folder = free_address(), lab.subfolder("origin")
    (folder / "files").mkdir()
    for name, size in (file_sizes or {}).items():
        (folder / "files" / name).write_text(json_of_size(size))
    site = render("nginx-origin.conf", listen=address, body=BODY, completion=json.dumps(COMPLETION))
    start_nginx(lab, folder, site, address, is_proxy=False)
    return address


def start_streaming_origin(lab: Lab) -> str:
    address = free_address()
    program = Path(__file__).with_name("streaming_origin.py")
    lab.serve("streaming-origin", [sys.executable, "-I", program, address], address)
    return address
