"""The server must not let a scan down."""

import errno
import json
import logging
import os
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from epitracr.chain import pipeline
from epitracr.data.frame import Notice
from epitracr.data.messages import Image
from epitracr.data.result import SelfCheck
from epitracr.errors import UsageError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode
from epitracr.server import outbox, recording
from epitracr.server.scan import Site
from epitracr.server.scan_log import JsonFormatter, ScanLog
from epitracr.server.server import Server, running
from epitracr.server.session import SessionOptions
from support.files import small_scan
from support.results import result
from support.serving import (
    CLOSE,
    CONFIG,
    PATIENCE,
    body,
    chain_pixels,
    connect,
    exchange,
    gadget_config,
    parameters,
    serving,
)

HEADER, *LINES = body()
PING = wire.Query("gadgetron::version")


def big_waveforms(count):
    """Of 1 MiB each. Gadgetron gets them back, so they fill the socket's buffers in both directions."""
    return [wire.Waveform(struct.pack("<28xHH8x", 65535, 4) + bytes([n]) * 16 * 65535) for n in range(count)]


def test_an_image_comes_back_before_the_next_repetition_is_sent(port):
    with connect(port) as talk:
        talk.send(CONFIG, HEADER)
        assert [talk.send(lines).wait_for(Image).head["repetition"] for lines in LINES] == [0, 1, 2]


def test_a_client_may_send_everything_before_it_reads(port, monkeypatch):
    monkeypatch.setattr(outbox, "MAX_MEMORY_BYTES", 1 << 16)
    monkeypatch.setattr("epitracr.server.inbox.MAX_BACKLOG_BYTES", 1 << 16)
    waveforms = big_waveforms(40)
    talk = exchange(port, gadget_config(), HEADER, *waveforms, *LINES, CLOSE)
    assert talk.of(wire.Waveform) == waveforms
    assert np.array_equal(talk.pixels, chain_pixels())


def test_four_scans_at_once_are_untouched_by_clients_that_stall_drop_or_babble(port):
    with connect(port) as stalled, connect(port) as dropped, ThreadPoolExecutor() as pool:
        stalled.send(CONFIG, HEADER, encode(LINES[0])[:1000])
        dropped.send(CONFIG, HEADER, LINES[0]).wait_for(Image)
        scans = [pool.submit(exchange, port, CONFIG, *body(), CLOSE) for _ in range(4)]
        dropped.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        dropped.connection.close()
        assert "Unknown message id" in exchange(port, b"GET / HTTP/1.1" * 1_000_000).texts("ERROR")
        assert all(np.array_equal(scan.result().pixels, chain_pixels()) for scan in scans)


def test_a_client_that_hangs_up_its_side_still_gets_its_images(port):
    with connect(port) as talk:
        talk.send(CONFIG, *body()).connection.shutdown(socket.SHUT_WR)
        assert np.array_equal(talk.finish().pixels, chain_pixels())
        assert "without a close" in talk.texts("ERROR")


def test_a_client_that_hangs_up_its_side_and_never_reads_does_not_hold_up_a_stop(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("epitracr.server.link._STOP_PATIENCE_SECONDS", 0.1)
    caplog.set_level(logging.INFO)
    with running(Server(options=SessionOptions(Site(tmp_path), idle_seconds=PATIENCE))) as server:
        talk = connect(server.port)
        talk.send(gadget_config(), HEADER, *big_waveforms(40)).connection.shutdown(socket.SHUT_WR)
        while not caplog.records:  # The scan is over, and only its replies are left.
            time.sleep(0.01)
        [worker] = (thread for thread in threading.enumerate() if thread.name == "127.0.0.1")
        server.stop()
        worker.join(PATIENCE / 2)
        with talk:
            assert not worker.is_alive()


def test_a_bug_is_reported_without_its_values_and_the_server_goes_on(port, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "reconstruct", lambda *_, **__: {}["Doe^Jane"])
        text = exchange(port, CONFIG, *body(), CLOSE).texts("ERROR")
    assert "KeyError" in text
    assert "Doe" not in text
    assert np.array_equal(exchange(port, CONFIG, *body(), CLOSE).pixels, chain_pixels())


@pytest.mark.parametrize(("config", "report"), [(CONFIG, wire.Text), (gadget_config(), wire.Error)])
def test_a_frame_that_fails_is_reported_and_the_run_goes_on(port, config, report):
    broken = replace(LINES[1], data=LINES[1].data * np.nan)
    talk = exchange(port, config, HEADER, LINES[0], broken, LINES[2], CLOSE)
    assert [image.head["repetition"] for image in talk.of(Image)] == [0, 2]
    # Message 8 makes Gadgetron stop sending, so it has to come last.
    assert talk.of(wire.Error | wire.Text)[-1] is talk.replies[-2]
    assert isinstance(talk.replies[-2], report)
    assert "repetition 1" in talk.replies[-2].text


def test_an_oversized_message_is_refused_before_its_body_is_sent(port):
    assert "above the limit" in exchange(port, CONFIG, struct.pack("<HI", 3, 1 << 31)).texts("ERROR")


def test_an_oversized_matrix_is_refused(port):
    header = wire.Header(HEADER.xml.replace(b"<y>32</y>", b"<y>60000</y>"))
    assert "60000" in exchange(port, CONFIG, header, *LINES, CLOSE).texts("ERROR")


def test_an_idle_connection_is_closed(tmp_path):
    with serving(tmp_path, idle_seconds=0.2) as port:
        assert "nothing for 0.2 s" in exchange(port, CONFIG).texts("ERROR")


def test_connections_beyond_the_limit_are_refused_in_good_order(tmp_path):
    with serving(tmp_path, max_connections=1) as port, connect(port) as first:
        first.send(PING).wait_for(wire.Response)
        assert "limit of 1 connections" in exchange(port, CONFIG, *body(), CLOSE).texts("ERROR")
        assert np.array_equal(first.send(CONFIG, *body(), CLOSE).finish().pixels, chain_pixels())


def test_the_allow_list_decides_who_is_served(tmp_path):
    with serving(tmp_path, allow=["192.0.2.0/24"]) as port:
        assert "allow-list" in exchange(port).texts("ERROR")
    with serving(tmp_path, allow=["192.0.2.0/24", "127.0.0.1"]) as port:
        assert exchange(port, PING, CLOSE).of(wire.Response)
    with pytest.raises(UsageError, match="'scanner'"):
        Server(allow=["scanner"])


def test_a_recording_holds_the_exact_bytes_of_scans_only_and_is_private(tmp_path):
    sent = b"".join(map(encode, [CONFIG, HEADER, parameters({}), *LINES, CLOSE]))
    with serving(tmp_path, record=tmp_path / "records") as port:
        exchange(port, PING, CLOSE)
        exchange(port, sent)
    [path] = (tmp_path / "records").iterdir()
    assert path.read_bytes() == sent
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_full_disk_stops_the_recording_and_not_the_scan(tmp_path, monkeypatch):
    class FullDisk:
        close, access, W_OK, X_OK = os.close, os.access, os.W_OK, os.X_OK

        def write(*_):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(recording, "os", FullDisk)
    with serving(tmp_path, record=tmp_path / "records") as port:
        talk = exchange(port, CONFIG, *body(), CLOSE)
    assert np.array_equal(talk.pixels, chain_pixels())
    assert "No space left" in talk.texts("WARNING")
    assert not talk.texts("ERROR")


def test_each_scan_logs_one_line_without_patient_details_or_forged_lines(port, caplog):
    caplog.set_level(logging.INFO)
    scan = small_scan(converter={"measurement_id": "Doe_1", "noise_measurement_id": "Doe_0"})
    patient = b"<subjectInformation><patientName>Doe</patientName></subjectInformation></ismrmrdHeader>"
    header = wire.Header(scan.xml.replace(b"</ismrmrdHeader>", patient))
    exchange(port, PING, CLOSE)
    exchange(port, CONFIG, header, wire.Text("Doe\nINFO forged"), *scan.lines(), CLOSE)
    exchange(port, wire.ConfigFile("x\nINFO forged\x1b[2J\u2028"), header, CLOSE)

    good, refused = (record.getMessage() for record in caplog.records)
    assert all(part in good for part in ("3 images, all good", "latency", "1 warning"))
    assert refused.isprintable()
    lines = [JsonFormatter().format(record) for record in caplog.records]
    assert "Doe" not in "".join([good, refused, *lines])
    figures = json.loads(lines[0])
    assert (figures["frames"], figures["warnings"], figures["error"]) == (3, 1, None)
    assert 0 < figures["ghost_percent"] < 3
    assert 0 < figures["latency_ms"]["median"] <= figures["latency_ms"]["max"]


@pytest.mark.parametrize(
    "values",
    [{'Doe\'s "note"': 1}, {"correction.method": "Doe's"}, {"scan.Doe": 1}, {"config": "Doe"}, {"target": "Doe"}],
)
def test_the_client_hears_what_was_wrong_with_its_text_and_the_log_does_not(port, caplog, values):
    caplog.set_level(logging.INFO)
    assert "Doe" in exchange(port, CONFIG, HEADER, parameters(values), LINES[0], CLOSE).texts()
    [record] = caplog.records
    assert "'...'" in record.getMessage()
    assert "Doe" not in record.getMessage() + JsonFormatter().format(record)


def test_a_connection_that_sends_nothing_is_not_logged(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    with serving(tmp_path, idle_seconds=0.1) as port:
        connect(port).connection.close()
        exchange(port)
        assert not caplog.records
        exchange(port, b"\1")
    assert [record.levelname for record in caplog.records] == ["ERROR"]


def test_the_log_gives_the_self_checks_judgement(caplog):
    log = ScanLog("127.0.0.1")
    for check in (SelfCheck(artefact=1), SelfCheck("check", artefact=4), SelfCheck("bad", artefact=9)):
        log.add(result(check=check))
    log.write(None)
    figures = json.loads(JsonFormatter().format(caplog.records[0]))
    assert [figures[name] for name in ("level", "check", "bad", "artefact_percent")] == ["WARNING", 1, 1, 9]
    assert "1 bad, 1 to check" in caplog.text


def test_each_scan_knows_how_many_share_the_cores(tmp_path, monkeypatch):
    def count_scans(description, lines, *_, host, **__):
        return (Notice("info", f"{number}: {host.scans()}") for number, _ in enumerate(lines))

    def count(talk, *start):
        return talk.send(*start, LINES[0][:1]).wait_for(wire.Text).text.split()[-1]

    monkeypatch.setattr(pipeline, "reconstruct", count_scans)
    with serving(tmp_path) as port, connect(port) as first, connect(port) as idle:
        idle.send(PING).wait_for(wire.Response)
        assert count(first, CONFIG, HEADER) == "1"
        with connect(port) as second:
            assert (count(second, CONFIG, HEADER), count(first)) == ("2", "2")
            second.send(CLOSE).finish()
        assert count(first) == "1"
