import logging
import signal
import sys
from dataclasses import dataclass

import pytest

from epitracr import cli
from epitracr.formats.sinks import write_scan
from epitracr.formats.sources import read_images


@dataclass
class Ending:
    status: int
    message: str
    """Standard error, in lower case and without the names of files."""
    images: list

    @property
    def repetitions(self):
        return [int(image.head["repetition"]) for image in self.images]


@pytest.fixture
def recon(tmp_path, monkeypatch, capsys):
    """Run `epitracr recon` in this process on a scan, whose lines, header or file may be replaced."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(logging, "lastResort", logging.lastResort)
    monkeypatch.chdir(tmp_path)

    def run(scan, *, lines=None, xml=None, damage=bytes, name="scan.mrd"):
        source, output = tmp_path / name, tmp_path / "images.mrd"
        write_scan(source, xml or scan.xml, scan.lines() if lines is None else lines)
        source.write_bytes(damage(source.read_bytes()))
        monkeypatch.setattr(sys, "argv", ["epitracr", "recon", source.name, "-o", output.name])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        message = capsys.readouterr().err.lower()
        assert "a bug" not in message
        return Ending(stop.value.code, message, list(read_images(output)) if output.exists() else [])

    return run
