"""A counter, built with the official SDK. It serves stdio, or HTTP on the socket whose descriptor it is given."""

import collections
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import anyio
from mcp import MCPError
from mcp.server.mcpserver import Context, Image, MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import CallToolResult, TextContent, ToolAnnotations

server = MCPServer("counter", log_level="CRITICAL")
counts = collections.Counter()  # by session
outages = []


@server.tool()
def add(n: int, ctx: Context) -> int:
    """Add to the counter."""
    session = (ctx.headers or {}).get("mcp-session-id")
    counts[session] += n
    return counts[session]


@server.tool(annotations=ToolAnnotations(read_only_hint=True))
async def echo(text: str) -> str:
    """Say it back."""
    return text


@server.tool()
def close(kind: str) -> Image:
    """Go wrong in some way. ToolEnv has a method of this name."""
    if kind == "tool":
        raise ToolError("no such door")
    if kind == "protocol":
        raise MCPError(-32602, "no such key")
    if kind == "die":
        print("out of luck", file=sys.stderr, flush=True)
        os._exit(1)
    if kind == "dot":
        return Image(data=b"GIF89a\1\0\1\0\x80\0\0\xff\0\0\0\0\0,\0\0\0\0\1\0\1\0\0\2\2D\1\0;", format="gif")
    return Image(data=b"1", format="png")


@server.tool()
async def wait(seconds: float, hang: bool = False) -> str:
    """Take a while."""
    if hang:
        time.sleep(seconds)
    await anyio.sleep(seconds)
    return "done"


@server.tool()
def processes() -> str:
    """Start a child, and give its id and ours."""
    return f"{subprocess.Popen(['sleep', '300']).pid} {os.getpid()}"


@server.tool()
def note(text: str) -> str:
    """Add to a file, and read it."""
    with open("notes", "a") as file:
        file.write(text + os.environ.get("MARK", ""))
    return Path("notes").read_text()


@server.tool()
def find(texts: list[str], data: dict) -> CallToolResult:
    """Give these texts and this structured content."""
    return CallToolResult(content=[TextContent(type="text", text=text) for text in texts], structured_content=data)


@server.tool()
def fail_next(status: int) -> str:
    """Have the next HTTP request get this status."""
    outages.append(status)
    return "ok"


def with_outages(app):
    async def answer(scope, receive, send):
        if scope.get("method") == "POST" and outages:
            await send({"type": "http.response.start", "status": outages.pop()})
            return await send({"type": "http.response.body"})
        return await app(scope, receive, send)

    return answer


if __name__ == "__main__" and sys.argv[1:]:
    import uvicorn

    app = with_outages(server.streamable_http_app(stateless_http="STATELESS" in os.environ))
    uvicorn.Server(uvicorn.Config(app, log_level="critical")).run([socket.socket(fileno=int(sys.argv[1]))])
elif __name__ == "__main__":
    server.run()
