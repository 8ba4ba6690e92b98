"""The official MCP client signs in by OAuth, and its customer agrees in headless Chromium.

Usage: mcp_oauth.py URL SIGN_IN_LINK

The tool `forecast` costs 0.40.
"""

import asyncio
import sys
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import httpx2
from browser import Page, start_browser
from mcp import Client, MCPError
from mcp.client.auth import OAuthClientProvider
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.auth import AuthorizationCodeResult, OAuthClientMetadata

url, link = sys.argv[1:]
NAME = "<img/src=x>&amp; agent"


class Callback(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"Connected")


class Memory:
    tokens = client = None

    async def get_tokens(self):
        return self.tokens

    async def set_tokens(self, tokens):
        self.tokens = tokens

    async def get_client_info(self):
        return self.client

    async def set_client_info(self, client):
        self.client = client


async def buy(page, back):
    async def agree(address):
        page.browser.get(address)
        page.sees("with a link from")
        page.browser.switch_to.new_window("tab")
        page.browser.get(link)
        page.sees(NAME)
        page.sees("tides")
        page.type("cap", "0.50")
        page.click("Allow")
        page.wait("the way back", lambda: page.browser.current_url.startswith(back))

    async def come_back():
        return AuthorizationCodeResult(**dict(parse_qsl(urlsplit(page.browser.current_url).query)))

    metadata = OAuthClientMetadata(client_name=NAME, redirect_uris=[back])
    auth = OAuthClientProvider(url, metadata, Memory(), agree, come_back)
    http = httpx2.AsyncClient(auth=auth, trust_env=False, timeout=60)
    async with http, Client(streamable_http_client(url, http_client=http)) as client:
        assert (await client.call_tool("forecast")).content[0].text == "spring tides"
        try:
            await client.call_tool("forecast")
        except MCPError as refusal:
            assert refusal.error.data["reason"].startswith("quota."), refusal
        else:
            raise AssertionError("the cap did not hold")


listener = ThreadingHTTPServer(("127.0.0.1", 0), Callback)
threading.Thread(target=listener.serve_forever, daemon=True).start()
with tempfile.TemporaryDirectory() as directory, start_browser(directory) as browser:
    asyncio.run(buy(Page(browser, link), f"http://127.0.0.1:{listener.server_port}/back"))
