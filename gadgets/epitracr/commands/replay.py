"""`epitracr replay`."""

import math
import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epitracr.commands.display import say, watching
from epitracr.commands.network import HOST, PORT, Host, Port, Timeout
from epitracr.commands.options import Measurement, Overrides, Overwrite, Scan, SequenceFile, parse_overrides
from epitracr.errors import InputError

if TYPE_CHECKING:
    from epitracr.formats.mrd.wire import ConfigFile, ConfigText


def replay(
    scan: Scan,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="OUTPUT", help="A name ending in .h5 or .mrd, or - for a pipe.", readable=False
        ),
    ],
    host: Host = HOST,
    port: Port = PORT,
    realtime: Annotated[bool, typer.Option("--realtime", help="Send at the scanner's pace.")] = False,
    config: Annotated[
        str | None,
        typer.Option(
            "--config",
            "-c",
            metavar="NAME|FILE",
            help="A config on the server, or a local chain or YAML file. [default: the recording's, or epitracr.xml]",
        ),
    ] = None,
    overrides: Overrides = None,
    sequence: SequenceFile = None,
    measurement: Measurement = None,
    timeout: Timeout = 600.0,
    overwrite: Overwrite = False,
) -> None:
    """Send a scan to a server, save the images and print their latency."""
    from epitracr.data.frame import Notice
    from epitracr.formats.outputs import check_output
    from epitracr.formats.sinks import open_sink
    from epitracr.formats.sources import open_scan
    from epitracr.server import replay as client

    check_output(output, overwrite=overwrite, inputs=[scan, sequence])
    chain, parameters = _request(scan, config, parse_overrides(overrides))
    start = time.monotonic()
    latencies = []
    with (
        open_scan(scan, sequence=sequence, measurement=measurement) as source,
        open_sink(output, source.xml, overwrite=overwrite) as sink,
        watching() as display,
    ):
        replies = client.replay(
            source.xml,
            source.lines,
            host,
            port,
            config=chain,
            parameters=parameters,
            realtime=realtime,
            timeout=timeout,
        )
        try:
            with closing(replies):
                for reply in replies:
                    if isinstance(reply, Notice):
                        display(reply)
                    else:
                        sink.write(reply.image)
                        latencies.append(reply.latency)
                        display.add_image()
        finally:
            if latencies:
                say(f"{_totals(latencies, time.monotonic() - start)}. Written to {output}.")
    if latencies:
        return
    if not _is_for_noise(chain):
        raise InputError("The server returned no images. Check that the input is an EPI scan, and the server's log.")
    say("The server took the noise measurement, which gives no images.")


def _request(
    scan: Path, config: str | None, overrides: dict[str, str]
) -> tuple["ConfigFile | ConfigText", dict[str, object]]:
    """Return the config and the parameters to send. Settings are checked here, where a mistake is bad usage."""
    from epitracr.configuration import load_settings
    from epitracr.formats.mrd.wire import ConfigFile, ConfigText
    from epitracr.server.replay import DEFAULT_CONFIG, recorded_request

    load_settings(None, overrides)
    if config is None:
        recorded, parameters = recorded_request(scan)
        return recorded or DEFAULT_CONFIG, {**parameters, **overrides}
    path = Path(config)
    if path.name == config and not path.is_file():
        return ConfigFile(config), {**overrides}
    if path.suffix.lower() == ".xml":
        return ConfigText(path.read_bytes()), {**overrides}
    return DEFAULT_CONFIG, load_settings(path, overrides).model_dump(exclude_unset=True)


def _is_for_noise(chain: "ConfigFile | ConfigText") -> bool:
    from epitracr.server.request import read_config

    try:
        return read_config(chain).noise_only
    except InputError:  # A chain that only another server can run.
        return False


def _totals(latencies: list[float], seconds: float) -> str:
    from epitracr.quality.summary import counted
    from epitracr.server.scan_log import latency_figures, latency_text

    figures = latency_figures([latency for latency in latencies if not math.isnan(latency)])
    timing = latency_text(figures) if figures else "latency unknown"
    return f"{counted(len(latencies), 'image')} in {seconds:.1f} s, {timing}"
