"""An MCP server from the official SDK, on loopback. It prints its URL first."""

import socket

import anyio
import uvicorn
from mcp.server.mcpserver import Context, MCPServer

server = MCPServer("tides", log_level="ERROR")


@server.tool()
def height(port: str) -> str:
    return f"{port}: 3.1 m"


@server.tool()
async def forecast(ctx: Context) -> str:
    for day in (1, 2):
        await ctx.report_progress(day, 2)
    return "spring tides"


@server.tool()
def broken() -> str:
    raise RuntimeError("the gauge is down")


@server.tool()
async def endless() -> str:
    print("endless began", flush=True)
    try:
        await anyio.sleep(60)
    finally:
        print("endless ended", flush=True)
    return "too late"


listener = socket.create_server(("127.0.0.1", 0), backlog=512)
print(f"http://127.0.0.1:{listener.getsockname()[1]}/mcp", flush=True)
uvicorn.Server(uvicorn.Config(server.streamable_http_app(), log_level="error")).run([listener])
