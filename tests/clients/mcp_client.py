"""The official MCP client, on an account that has 0.41.

Usage: mcp_client.py URL KEY MODE CREDITS_URL ADMIN_TOKEN
"""

import asyncio
import sys

import httpx2
from mcp import Client, MCPError
from mcp.client.streamable_http import streamable_http_client

url, key, mode, credits_url, token = sys.argv[1:]


async def credit(amount):
    async with httpx2.AsyncClient(trust_env=False) as admin:
        headers = {"Authorization": f"Bearer {token}"}
        (await admin.post(credits_url, json={"amount": amount}, headers=headers)).raise_for_status()


async def height(client):
    try:
        return (await client.call_tool("height", {"port": "Oban"})).content[0].text
    except MCPError as refusal:
        assert "Add credit" in refusal.error.message and refusal.error.data["request_id"]
        return refusal.error.data["reason"]


async def main():
    http = httpx2.AsyncClient(headers={"X-Api-Key": key}, trust_env=False, timeout=60)
    async with http, Client(streamable_http_client(url, http_client=http), mode=mode) as client:
        print(client.protocol_version)
        assert len((await client.list_tools()).tools) == 4
        assert (await client.call_tool("broken")).is_error
        assert (await client.call_tool("no_such_tool")).is_error
        steps = []

        async def note(progress, total, message):
            steps.append(progress)

        result = await client.call_tool("forecast", progress_callback=note)
        assert (result.content[0].text, steps) == ("spring tides", [1, 2])
        assert await height(client) == "Oban: 3.1 m"
        assert await height(client) == "billing.balance.insufficient"

        await credit("0.50")
        raced = await asyncio.gather(*(height(client) for _ in range(200)))
        assert raced.count("Oban: 3.1 m") == 50, raced
        assert raced.count("billing.balance.insufficient") == 150


asyncio.run(main())
