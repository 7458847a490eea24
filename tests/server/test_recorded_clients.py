"""Recorded traffic of Gadgetron, its client and the Python client, sent to our server byte for byte."""

import numpy as np
import pytest

from epitracr import __version__
from epitracr.data.messages import Image
from epitracr.formats.mrd import wire
from support.serving import CLOSE, exchange


@pytest.fixture
def send(port, test_data):
    def send(name, direction="client_to_server"):
        [path] = (test_data / "wire").glob(f"{name}_*.{direction}.bin")
        return exchange(port, path.read_bytes())

    return send


@pytest.mark.parametrize(("name", "tolerance"), [("a2", 0), ("b", 0), ("g1", 0), ("g2", 0), ("d1", 0.01), ("d2", 0.03)])
def test_a_scan_gets_the_same_two_images_however_it_is_sent(send, name, tolerance):
    plain, talk = send("a1").pixels.astype(float), send(name)
    assert (talk.pixels.shape, talk.pixels.dtype) == ((2, 16, 16), np.uint16)
    assert np.abs(talk.pixels - plain).max() <= tolerance * plain.max()
    assert not talk.texts("ERROR")
    assert not talk.of(wire.Waveform | wire.Error)


def test_the_images_have_no_ghost_and_keep_the_rise_of_the_signal(send):
    first, second = send("a1").pixels.astype(float)
    assert second.sum() / first.sum() == pytest.approx(1.1, abs=0.01)
    assert first[[0, -1]].max() < 0.02 * first.max()


def test_queries_get_their_answers(send):
    assert send("c1").replies == [wire.Response(__version__), CLOSE]
    assert "epitracr" in send("c2").replies[0].text
    assert send("c3").replies == [wire.Response("Unknown query"), CLOSE]
    assert send("c4").replies == [wire.Dependency({"status": ["failed"]}), CLOSE]
    assert send("c5").replies == [wire.Dependency({"NoiseDependencies": ["Dummy"]}), CLOSE]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("e1", "no_such_config.xml"),
        ("g3", "simplefft"),
        ("f1", "connect"),
        *((name, "gadgetron.examples") for name in ("f2", "f3")),
        *((name, "example_gadgets") for name in ("f4", "f5", "f6", "f7", "f8")),
    ],
)
def test_other_configs_are_refused_by_name(send, name, cause):
    talk = send(name)
    assert len(talk.replies) == 2
    assert cause in talk.texts("ERROR")


@pytest.mark.parametrize("name", ["f1", "f2", "f3", "f6", "f7", "f8"])
def test_gadgetron_gets_images_and_no_text(send, name):
    talk = send(name, "server_to_gadget")
    assert np.array_equal(talk.pixels, send("a1").pixels)
    assert len(talk.replies) == len(talk.of(Image | wire.Waveform | wire.Close)) == 4


@pytest.mark.parametrize("name", ["f4", "f5"])
def test_gadgetron_is_told_that_the_gadget_comes_too_late(send, name):
    error, _ = send(name, "server_to_gadget").replies
    assert isinstance(error, wire.Error)
    assert "ahead of" in error.text
