"""The log: one line for each scan, as text or JSON. It holds no ID, name or text from a scan's header."""

import json
import logging
import math
import time
from array import array
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from epitracr.data.frame import Notice
from epitracr.data.result import Result
from epitracr.quality.summary import Summary

VERSION = 1
"""Of the JSON lines."""

logger = logging.getLogger("epitracr.server")

_LOGGED_MESSAGES = 5
_LONGEST_MESSAGE = 400


def latency_figures(seconds: Sequence[float]) -> dict[str, float]:
    """Return the median, the 99th percentile and the maximum in milliseconds; nothing if there are no values."""
    if not seconds:
        return {}
    figures = np.percentile(seconds, (50, 99, 100)).tolist()
    return {name: round(1e3 * value, 1) for name, value in zip(("median", "p99", "max"), figures, strict=True)}


def latency_text(figures: dict[str, float]) -> str:
    return "latency median {median} ms, 99% within {p99} ms, at most {max} ms".format(**figures)


class ScanLog:
    """Gathers the figures of one connection."""

    def __init__(self, client: str) -> None:
        self.summary = Summary()
        self.config = ""
        self.lines_returned = 0
        self.noise_stored = False
        self._client = client
        self._start = time.monotonic()
        self._latencies = array("f")
        self._messages: list[str] = []

    def add(self, item: Result | Notice) -> None:
        self.summary.add(item)
        if isinstance(item, Result) and item.received:
            self._latencies.append(time.monotonic() - item.received)
        for text in item.warnings if isinstance(item, Result) else [item.text] * (item.level != "info"):
            if len(self._messages) < _LOGGED_MESSAGES and text[:_LONGEST_MESSAGE] not in self._messages:
                self._messages.append(text[:_LONGEST_MESSAGE])

    def write(self, error: str | None, recording: str | None = None) -> None:
        summary, latency = self.summary, latency_figures(self._latencies)
        seconds = round(time.monotonic() - self._start, 2)
        error = error and error[: 2 * _LONGEST_MESSAGE]
        fields = {
            "event": "scan",
            "client": self._client,
            "config": self.config,
            "seconds": seconds,
            "frames": summary.images,
            "lost": summary.lost,
            "latency_ms": latency or None,
            "ghost_percent": round(summary.ghost, 3) if math.isfinite(summary.ghost) else None,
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
        text = f"Scan from {self._client} in {seconds} s: {', '.join(str(part) for part in parts if part)}."
        text = " ".join([text, *self._messages, *([f"Failed: {error}"] if error else [])])
        logger.log(logging.ERROR if error else logging.INFO, "%s", _one_line(text), extra={"fields": fields})


class JsonFormatter(logging.Formatter):
    """Writes each record as one JSON object."""

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = getattr(record, "fields", {"event": "message", "message": record.getMessage()})
        return json.dumps({"version": VERSION, "time": when, "level": record.levelname, **fields})


def _one_line(text: str) -> str:
    """Escape whatever could start a new line or steer a terminal, since messages quote what a peer has sent."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
