"""What a client may ask for, and how it is told no."""

import re
import select

import numpy as np
import pytest

from epitracr import __version__
from epitracr.configuration import shipped_file
from epitracr.data.messages import Image, Lines
from epitracr.formats.mrd import wire
from support.files import numbered_image
from support.serving import (
    CLOSE,
    CONFIG,
    SCAN,
    body,
    chain_pixels,
    connect,
    exchange,
    gadget_config,
    parameters,
    serving,
)

HEADER, *LINES = body()
WAVEFORM = wire.Waveform(bytes(40))
ENTITIES = b'<!DOCTYPE a [<!ENTITY e "ee">]><a>&e;</a>'


def chain(*classes):
    gadgets = "".join(f"<gadget><classname>{name}</classname></gadget>" for name in classes)
    return wire.ConfigText(f"<gadgetronStreamConfiguration>{gadgets}</gadgetronStreamConfiguration>".encode())


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("epitracr", "tracr"),
        ("epitracr.xml", "tracr"),
        ("epi", "tracr"),
        ("Generic_Cartesian_Grappa_EPI.xml", "tracr"),
        ("navigator.xml", "navigator"),
    ],
)
def test_a_named_config_gives_the_chains_pixels(port, name, method):
    talk = exchange(port, wire.ConfigFile(name), HEADER, WAVEFORM, wire.Text("hello"), *LINES, WAVEFORM, CLOSE)
    assert talk.pixels.dtype == np.uint16
    assert np.array_equal(talk.pixels, chain_pixels(method))
    assert not talk.texts("ERROR")
    assert not talk.of(wire.Waveform)


def test_the_methods_of_these_tests_can_be_told_apart():
    assert len({chain_pixels(method).tobytes() for method in ("tracr", "navigator", "none")}) == 3


@pytest.mark.parametrize(
    ("name", "values", "method"),
    [
        ("epitracr", {"correction.method": "none"}, "none"),
        ("epitracr", {"correctionMethod": "None", "correction.warm_start": "True"}, "none"),
        ("epitracr", {"correction": {"method": "none"}}, "none"),
        ("openrecon", {"config": "navigator", "customconfig": ""}, "navigator"),
        ("openrecon", {"config": "epitracr", "customconfig": "navigator"}, "navigator"),
    ],
)
def test_fire_sends_nul_ended_strings_and_json(port, name, values, method):
    talk = exchange(port, wire.ConfigFile(name), wire.Header(SCAN.xml + b"\0"), parameters(values), *LINES, CLOSE)
    assert np.array_equal(talk.pixels, chain_pixels(method))


def test_a_foreign_parameter_is_passed_over_with_a_warning(port):
    talk = exchange(port, CONFIG, HEADER, parameters({"sendOriginal": True}), *LINES, CLOSE)
    assert "sendOriginal" in talk.texts("WARNING  ")
    assert np.array_equal(talk.pixels, chain_pixels())


def test_the_client_overrides_the_site_and_the_site_the_preset(tmp_path):
    with serving(tmp_path, overrides={"correction.method": "none"}) as port:
        assert np.array_equal(exchange(port, CONFIG, *body(), CLOSE).pixels, chain_pixels("none"))
        talk = exchange(port, CONFIG, HEADER, parameters({"correctionMethod": "tracr"}), *LINES, CLOSE)
        assert np.array_equal(talk.pixels, chain_pixels())


@pytest.mark.parametrize("name", ["epitracr.xml", "epitracr_connect.xml", "epitracr_grappa.xml", "epitracr_v1.xml"])
def test_a_chain_that_names_our_gadget_brings_its_properties(port, name):
    xml = re.sub(rb"\btracr\b", b"none", shipped_file(name).read_bytes())
    assert np.array_equal(exchange(port, wire.ConfigText(xml + b"\0"), *body(), CLOSE).pixels, chain_pixels("none"))


def test_a_stock_epi_chain_gets_our_defaults_and_is_told_so(port):
    talk = exchange(port, chain("EPIReconXGadget", "EPICorrGadget", "FFTGadget"), *body(), CLOSE)
    assert "defaults" in talk.texts("INFO     ")
    assert np.array_equal(talk.pixels, chain_pixels())


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([wire.ConfigFile("simplefft"), HEADER], "'simplefft'"),
        ([chain("RadialGadget"), HEADER], "'RadialGadget'"),
        ([wire.ConfigText(shipped_file("epitracr.xml").read_bytes().replace(b"epitracr", b"os")), HEADER], "os.gadget"),
        ([wire.ConfigText(ENTITIES), HEADER], "entities"),
        ([CONFIG, wire.Header(ENTITIES)], "entities"),
        ([CONFIG, HEADER, parameters({"correction.methd": "none"})], "correction.method"),
        ([CONFIG, HEADER, parameters({"method": "none"})], "correction.method"),
        ([CONFIG, HEADER, wire.Text('{"parameters": ')], "JSON"),
        ([CONFIG, HEADER, parameters([1])], "JSON"),
        ([HEADER], "start with a config"),
        ([CONFIG], "XML header"),
        ([CONFIG, HEADER, HEADER], "one scan per connection"),
        ([CONFIG, HEADER, numbered_image(0)], "raw data"),
    ],
    ids=range(13),
)
def test_a_refusal_comes_at_once_and_the_close_only_after_the_clients(port, messages, cause):
    with connect(port) as talk:
        talk.send(*messages, LINES[0])
        while not talk.texts("ERROR    "):
            talk.wait_for(wire.Text)
        assert cause in talk.texts("ERROR    ")
        talk.send(*LINES * 10, wire.Query("gadgetron::version")).wait_for(wire.Response)
        assert not select.select([talk.connection], [], [], 0)[0]
        assert not talk.send(CLOSE).finish().of(Image)


def test_a_config_name_is_never_a_path(port, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.yaml").write_text("correction:\n  method: none\n")
    for name in ("mine.yaml", str(tmp_path / "mine.yaml"), "../config/epitracr.yaml"):
        assert "no config named" in exchange(port, wire.ConfigFile(name), *body(), CLOSE).texts("ERROR")
        talk = exchange(port, CONFIG, HEADER, parameters({"config": name}), *LINES, CLOSE)
        assert "no config named" in talk.texts("ERROR")


def test_a_client_cannot_name_a_gadget(port):
    talk = exchange(port, CONFIG, HEADER, parameters({"before": "builtins:next", "after": "sys:exit"}), *LINES, CLOSE)
    assert np.array_equal(talk.pixels, chain_pixels())
    assert np.array_equal(exchange(port, gadget_config(after="sys:exit"), *body(), CLOSE).pixels, chain_pixels())


def test_queries_are_answered_at_every_stage(port):
    keys = ["gadgetron::version", "gadgetron::info::cuda", "no::such::query", "gadgetron::info::memory"]
    ask = [wire.Query(key, number) for number, key in enumerate(keys)]
    talk = exchange(port, ask[0], CONFIG, ask[1], HEADER, ask[2], LINES[0], ask[3], *LINES[1:], CLOSE)
    *fixed, memory = talk.of(wire.Response)
    assert fixed == [wire.Response(__version__, 0), wire.Response("0", 1), wire.Response("Unknown query", 2)]
    assert int(memory.text) > 1 << 28
    assert np.array_equal(talk.pixels, chain_pixels())


@pytest.mark.parametrize("messages", [[], [CONFIG]])
def test_an_empty_exchange_is_normal(port, messages):
    assert exchange(port, *messages, CLOSE).replies == [CLOSE]


@pytest.mark.parametrize("config", [gadget_config(example=1), wire.ConfigText(b'<?xml version="1.0"?>\n')])
def test_gadgetron_is_known_by_its_config_and_gets_no_text(port, config):
    talk = exchange(port, config, HEADER, WAVEFORM, *LINES, CLOSE)
    assert np.array_equal(talk.pixels, chain_pixels())
    assert [message for message in talk.replies if not isinstance(message, Image)] == [WAVEFORM, CLOSE]


def test_gadgetron_gets_a_failure_as_message_8(port):
    error, close = exchange(port, gadget_config(**{"correction.method": "best"}), *body(), CLOSE).replies
    assert (type(error), close) == (wire.Error, CLOSE)
    assert "'best'" in error.text


def test_gadgetron_can_ask_for_corrected_lines(port):
    talk = exchange(port, gadget_config(target="correct"), *body(), CLOSE)
    assert sum(map(len, talk.of(Lines))) == 3 * 32
    assert not talk.of(Image | wire.Error | wire.Text)


def test_gadgetron_is_told_when_its_lines_are_regridded_already(port):
    head = LINES[0].head.copy()
    head["number_of_samples"] = 32
    error, _ = exchange(port, gadget_config(), HEADER, Lines(head, LINES[0].data[..., :32].copy()), CLOSE).replies
    assert "Remove EPIReconX" in error.text
