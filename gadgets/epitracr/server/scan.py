"""One scan on a link: lines in, and images or corrected lines out."""

import traceback
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from pathlib import Path

from epitracr import __version__
from epitracr.chain import pipeline
from epitracr.chain.host import Host
from epitracr.chain.whiten import measure_noise
from epitracr.data.calibration import CalibrationData, Noise
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Notice
from epitracr.data.messages import Image, Lines
from epitracr.data.result import Result
from epitracr.errors import InputError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.header import parse_header
from epitracr.quality.summary import counted
from epitracr.server.link import Link, Peer
from epitracr.server.noise_store import NoiseStore, default_folder
from epitracr.server.placement import refuse_regridded
from epitracr.server.request import Request
from epitracr.server.scan_log import ScanLog
from epitracr.settings import Settings

_MAX_TEXTS = 200
"""Different warnings for one client. A bad run has one for each image, which would flood the scanner's log."""


@dataclass(frozen=True)
class Site:
    """What holds for every scan that a server or gadget takes."""

    noise_store: Path = field(default_factory=default_folder)
    overrides: Mapping[str, object] = field(default_factory=dict)
    """Settings by their dotted keys."""
    host: Host = field(default_factory=Host)


class ScanHandler:
    """Runs the chain on the messages of a link. Frames that fail are reported at once, and as an error at the end."""

    def __init__(self, link: Link, site: Site, log: ScanLog) -> None:
        self._link, self._site, self._log = link, site, log
        self._store = NoiseStore(site.noise_store)
        self._said: set[str] = set()
        self._first_loss = ""

    def run(self, request: Request, messages: Iterator[wire.Message]) -> None:
        """Take the messages that follow the config."""
        description = None
        for message in messages:
            if isinstance(message, wire.Text):
                request = request.with_text(message.text)
            elif description is not None:
                messages = chain([message], messages)
                break
            elif isinstance(message, wire.Header):
                description = parse_header(message.xml)
            else:
                raise InputError("The config must be followed by the scan's XML header (message 3). Send that next.")
        if request.noise_only:
            if description:
                self._measure_noise(description, self._lines(messages))
            return
        settings = request.settings(self._site.overrides)
        if description:
            self._process(request, settings, description, self._lines(messages))
        if lost := self._log.summary.lost:
            raise InputError(f"{counted(lost, 'frame')} could not be reconstructed. The first: {self._first_loss}")

    def report(self, item: Result | Notice) -> None:
        """Count an item, and tell the peer what is new about it."""
        self._log.add(item)
        if isinstance(item, Result):
            for warning in item.warnings:
                self._say("WARNING", warning, f"{item.key}: ")
            return
        if item.level == "lost":
            self._first_loss = self._first_loss or item.text
        self._say("INFO" if item.level == "info" else "WARNING", item.text)

    def _say(self, level: str, text: str, place: str = "") -> None:
        if text not in self._said and len(self._said) < _MAX_TEXTS:
            self._said.add(text)
            self._link.say(level, place + text)
            if len(self._said) == _MAX_TEXTS:
                self._link.say("WARNING", "Further warnings are only counted, and noted in their images.")

    def _process(
        self, request: Request, settings: Settings, description: ScanDescription, lines: Iterator[Lines]
    ) -> None:
        self._log.begin(request.name)
        for notice in request.notices:
            self.report(notice)
        given = CalibrationData(self._find_noise(description), keep_noise=partial(self._keep_noise, description))
        if self._link.peer is Peer.GADGETRON:
            lines = refuse_regridded(description, lines)
        items: Iterable[Result | Lines | Notice]
        if request.target == "correct" and self._link.peer is Peer.GADGETRON:
            items = pipeline.corrected_lines(description, lines, settings, given, host=self._site.host)
        else:
            items = pipeline.reconstruct(description, lines, settings, given, to_scanner=True, host=self._site.host)
        for item in items:
            if isinstance(item, Lines):
                self._link.send(item)
                self._log.lines_returned += len(item)
                continue
            if isinstance(item, Result):
                self._link.send(item.image)
            self.report(item)

    def _lines(self, messages: Iterator[wire.Message]) -> Iterator[Lines]:
        for message in messages:
            match message:
                case Lines():
                    yield message
                case wire.Waveform() if self._link.peer is Peer.GADGETRON:
                    self._link.send(message)
                case wire.Waveform() | wire.Array() | wire.Text():
                    pass
                case Image():
                    raise InputError("The stream holds images, but ghosts are corrected on raw lines. Send raw data.")
                case _:
                    kind = type(message).__name__
                    raise InputError(f"A {kind} message came in the middle of the scan. Send one scan per connection.")

    def _find_noise(self, description: ScanDescription) -> Noise | None:
        if not (wanted := description.noise_measurement_id):
            return None
        # Some converters give only the last part of the ID, whose other parts are those of the scan's own.
        prefix, underscore, _ = description.measurement_id.rpartition("_")
        return self._store.get(wanted) or self._store.get(prefix + underscore + wanted)

    def _measure_noise(self, description: ScanDescription, lines: Iterator[Lines]) -> None:
        self._log.begin("noise")
        if not (description.measurement_id and (noise := measure_noise(description, lines))):
            raise InputError("No noise was stored. Send a measurement with an ID and with lines flagged as noise.")
        self._store.put(description.measurement_id, noise)
        self._log.noise_stored = True

    def _keep_noise(self, description: ScanDescription, noise: Noise) -> None:
        try:
            if description.measurement_id:
                self._store.put(description.measurement_id, noise)
                self._log.noise_stored = True
        except InputError as problem:
            self.report(Notice("warning", str(problem)))


def explain(error: Exception) -> str:
    """Give the reason for a failure. That of a bug names its place but no values, which may be a patient's."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The server is out of memory. Run fewer scans at once, or use a larger machine."
    frames = islice(reversed(traceback.extract_tb(error.__traceback__)), 4)
    place = " < ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return f"This is a bug in epitracr {__version__} ({type(error).__name__} at {place}). Please report it."
