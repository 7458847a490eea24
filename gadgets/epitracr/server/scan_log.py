"""The log: one line for each scan, as text or JSON. It holds no ID, name or text that a peer has sent."""

import json
import logging
import math
import re
import time
from array import array
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from epitracr.data.frame import Notice
from epitracr.data.result import Result
from epitracr.quality.summary import Summary, counted
from epitracr.server.roster import Entry

VERSION = 1
"""Of the JSON lines."""

logger = logging.getLogger("epitracr.server")

_LOGGED_MESSAGES = 5
_LONGEST_MESSAGE = 800
_QUOTED = re.compile(r"""(?<!\w)(['"])(?:\\.|(?!\1)[^\\])*\1""")
"""Messages give a peer's text only as its `repr`."""


def latency_figures(seconds: Sequence[float]) -> dict[str, float]:
    """Return the median, the 99th percentile and the maximum in milliseconds; nothing if there are no values."""
    if not seconds:
        return {}
    figures = np.percentile(seconds, (50, 99, 100)).tolist()
    return {name: round(1e3 * value, 1) for name, value in zip(("median", "p99", "max"), figures, strict=True)}


def latency_text(figures: dict[str, float]) -> str:
    return "latency median {median} ms, 99% within {p99} ms, at most {max} ms".format(**figures)


class ScanLog:
    """Gathers the figures of one connection, and keeps those that must outlive its worker in `entry`."""

    def __init__(self, client: str, entry: Entry | None = None) -> None:
        self.summary = Summary()
        self.lines_returned = 0
        self.noise_stored = False
        self.client, self._entry = client, Entry() if entry is None else entry
        self._start = time.monotonic()
        self._latencies = array("f")
        self._messages: list[str] = []

    def begin(self, config: str) -> None:
        """Note that a scan runs, with a config whose name has been found among ours."""
        self._entry.scanning, self._entry.config = True, config.encode("ascii", "ignore")[: Entry.config.size]

    def end(self) -> None:
        """Note that the scan needs no more cores, however long its replies take."""
        self._entry.scanning = False

    def note_recording(self, name: str) -> None:
        self._entry.recording = name.encode()

    def add(self, item: Result | Notice) -> None:
        self.summary.add(item)
        self._entry.frames = self.summary.images
        if isinstance(item, Result) and item.received:
            self._latencies.append(time.monotonic() - item.received)
        for text in item.warnings if isinstance(item, Result) else [item.text] * (item.level != "info"):
            if len(self._messages) < _LOGGED_MESSAGES and (message := _unquoted(text)) not in self._messages:
                self._messages.append(message)

    def write(self, error: str | None) -> None:
        summary, latency = self.summary, latency_figures(self._latencies)
        seconds = round(time.monotonic() - self._start, 2)
        error, recording = error and _unquoted(error), self._entry.recording.decode() or None
        fields = {
            "event": "scan",
            "client": self.client,
            "config": self._entry.config.decode(),
            "seconds": seconds,
            "frames": summary.images,
            "lost": summary.lost,
            "latency_ms": latency or None,
            "ghost_percent": _rounded(summary.ghost),
            "check": summary.check,
            "bad": summary.bad,
            "with_signal": summary.with_signal,
            "artefact_percent": _rounded(summary.artefact),
            "warnings": summary.warnings,
            "clipped_pixels": summary.clipped,
            "lines_returned": self.lines_returned,
            "noise_stored": self.noise_stored,
            "recording": recording,
            "messages": self._messages,
            "error": error,
        }
        parts = [
            f"{summary}{'' if summary.warnings else ', 0 warnings'}",
            self.lines_returned and f"{self.lines_returned} corrected lines",
            latency and latency_text(latency),
            self.noise_stored and "noise stored",
            recording and f"recorded as {recording}",
        ]
        text = f"Scan from {self.client} in {seconds} s: {', '.join(str(part) for part in parts if part)}."
        text = " ".join([text, *self._messages, *([f"Failed: {error}"] if error else [])])
        level = logging.ERROR if error else logging.WARNING if summary.check or summary.bad else logging.INFO
        logger.log(level, "%s", _one_line(text), extra={"fields": fields})


def log_death(client: str, entry: Entry, status: int) -> None:
    """Say what is known of the scan whose worker was killed, and so could write no line of its own."""
    config, recording = entry.config.decode(), entry.recording.decode()
    text = f"The worker for {client} died with status {status}"
    text += f", after {counted(entry.frames, 'image')} of a scan with the config {config}." if config else "."
    text += f" What it received is recorded as {recording}." if recording else ""
    fields = {"event": "message", "message": text, "client": client, "config": config, "frames": entry.frames}
    logger.error("%s", _one_line(text), extra={"fields": fields | {"recording": recording or None}})


class JsonFormatter(logging.Formatter):
    """Writes each record as one JSON object."""

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = getattr(record, "fields", {"event": "message", "message": record.getMessage()})
        return json.dumps({"version": VERSION, "time": when, "level": record.levelname, **fields})


def _rounded(percent: float) -> float | None:
    return round(percent, 3) if math.isfinite(percent) else None


def _unquoted(message: str) -> str:
    """Take out what a message quotes. A scanner's parameters may hold a patient's name."""
    return _QUOTED.sub("'...'", message)[:_LONGEST_MESSAGE]


def _one_line(text: str) -> str:
    """Escape whatever could start a new line or steer a terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
