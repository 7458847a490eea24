"""The options that `serve`, `replay` and `ping` share."""

from typing import Annotated

import typer

HOST = "127.0.0.1"
PORT = 9002

Host = Annotated[str, typer.Option("--host", metavar="HOST", help="The server's name or address.")]
Port = Annotated[
    int, typer.Option("--port", "-p", metavar="PORT", min=0, max=65535, envvar="EPITRACR_PORT", help="The TCP port.")
]
Timeout = Annotated[
    float, typer.Option(metavar="SECONDS", min=0.01, max=1e6, help="Give up on a server that is silent for so long.")
]
