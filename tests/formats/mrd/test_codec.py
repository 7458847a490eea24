import io
import os
import re
import struct
import tracemalloc

import ismrmrd
import numpy as np
import pytest

from epitracr.data.headers import ACQUISITION_HEAD, DATA_TYPES, Flag
from epitracr.data.messages import Image, Lines
from epitracr.errors import InputError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import Decoder, FramingError, encode, read_messages
from epitracr.formats.mrd.meta import decode_meta, encode_meta
from support.files import command, each_line, numbered_image


def random_lines(count, coils, samples, dimensions=0):
    rng = np.random.default_rng(count)
    head = np.zeros(count, ACQUISITION_HEAD)
    head["scan_counter"], head["flags"] = np.arange(count), np.arange(count) % 2 * Flag.REVERSE
    head["active_channels"], head["number_of_samples"], head["trajectory_dimensions"] = coils, samples, dimensions
    data = rng.standard_normal((count, coils, 2 * samples), np.float32).view(np.complex64)
    return Lines(head, data, rng.random((count, samples, dimensions), np.float32) if dimensions else None)


def compressed(integers, bits, scale, flag=Flag.NHLBI):
    """One line of 2 coils, packed with Python's integers."""
    lines = random_lines(1, 2, len(integers) // 4)
    lines.head["flags"] = flag | Flag.REVERSE
    packed = sum(value % (1 << bits) << (bits * place) for place, value in enumerate(integers))
    blob = struct.pack("<QfB", len(integers), scale, bits) + packed.to_bytes(-(-len(integers) * bits // 8), "little")
    return encode(lines)[:342] + struct.pack("<I", len(blob)) + blob


def decode(data, sizes=None):
    file = io.BytesIO(data)
    return list(read_messages(lambda space: file.readinto(space[: next(sizes)] if sizes else space)))


def spelled_out(messages):
    """Make messages comparable, however their lines were cut into blocks."""
    parts = []
    for message in messages:
        parts += each_line([message]) if isinstance(message, Lines) else [encode(message)]
    return parts


WAVEFORM = wire.Waveform(struct.pack("<28xHH8x", 3, 2) + bytes(range(24)))
MESSAGES = [
    wire.ConfigFile("epi.xml"),
    wire.ConfigText(b"<configuration/>"),
    wire.Header(b"<ismrmrdHeader/>\0"),
    wire.Text("é"),
    wire.Query("gadgetron::version", 7),
    wire.Response("1", 7),
    wire.Error("no"),
    wire.Dependency({"status": ["failed"]}),
    random_lines(5, 2, 8),
    random_lines(3, 4, 4),
    WAVEFORM,
    wire.Array(struct.pack("<3H2Q", ismrmrd.DATATYPE_INT, 1, 2, 3, 2) + bytes(range(24))),
    random_lines(2, 1, 6, dimensions=2),
    random_lines(1, 0, 0),
    numbered_image(1),
    wire.Close(),
]
STREAM = b"".join(map(encode, MESSAGES))


def test_every_message_comes_back_and_a_run_of_lines_is_one_block():
    decoded = decode(STREAM)
    assert decoded[:8] == MESSAGES[:8]
    assert [len(message) for message in decoded if isinstance(message, Lines)] == [5, 3, 2, 1]
    assert spelled_out(decoded) == spelled_out(MESSAGES)


@pytest.mark.parametrize("largest", [1, 3, 341, 5000])
def test_the_messages_do_not_depend_on_how_the_bytes_are_split(largest):
    stream = compressed(range(-4, 4), 5, 2.0) + STREAM
    sizes = iter(np.random.default_rng(0).integers(1, largest + 1, len(stream)))
    assert spelled_out(decode(stream, sizes)) == spelled_out(decode(stream))


def test_lines_stay_intact_across_the_decoders_blocks():
    blocks = [random_lines(70, 32, 256), random_lines(2, 256, 4096), random_lines(71, 32, 256)]
    assert each_line(decode(b"".join(map(encode, blocks)))) == each_line(blocks)


def test_the_ismrmrd_library_reads_what_we_write():
    lines, image = random_lines(1, 2, 8, dimensions=3), numbered_image(4, dtype=np.uint16)
    acquisition = ismrmrd.Acquisition.from_bytes(encode(lines)[2:])
    assert np.array_equal(acquisition.data, lines.data[0])
    assert np.array_equal(acquisition.traj, lines.trajectory[0])
    theirs = ismrmrd.Image.from_bytes(encode(image)[2:])
    assert np.array_equal(theirs.data[0, 0], image.pixels)
    assert theirs.meta["Words"] == ["é", "<b>"]


def test_message_ids_are_those_of_the_ismrmrd_package():
    theirs = pytest.importorskip("ismrmrd.serialization", reason="this ismrmrd lists no message ids").ISMRMRDMessageID
    assert all(wire.Id[number.name] == number for number in theirs if number)


@pytest.mark.parametrize("arguments", [["--help"], ["ping", "--port", "1"]], ids=" ".join)
def test_quick_commands_do_without_the_ismrmrd_package(arguments):
    imports = command(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert b"typer" in imports
    assert not re.search(rb"ismrmrd|twixtools|pypulseq", imports)


@pytest.mark.parametrize("dtype", DATA_TYPES.values(), ids=str)
@pytest.mark.parametrize("shape", [(6, 8), (2, 3, 6, 8)])
def test_images_keep_their_type_and_shape(dtype, shape):
    image = numbered_image(2, shape=shape, dtype=dtype)
    [back] = decode(encode(image))
    assert (back.pixels.dtype, back.meta, back.head["repetition"]) == (dtype, image.meta, 2)
    assert np.array_equal(back.pixels, image.pixels)


def test_meta_survives_any_text():
    meta = {"a&b": ["</value>", "line\r\nend", "😀"], "none": [], "control": ["\x1b"]}
    assert decode_meta(encode_meta(meta) + b"\0") == meta | {"control": ["?"]}


@pytest.mark.parametrize("bits", [2, 7, 12, 16, 31])
def test_nhlbi_lines_are_unpacked(bits):
    integers = [-(1 << (bits - 1)), (1 << (bits - 1)) - 1, -1, 0, 1, -2, 1, 0]
    [lines] = decode(compressed(integers, bits, 4.0))
    assert np.array_equal(lines.data.view(np.float32).ravel(), np.float32(integers) / 4)
    assert lines.head["flags"] == Flag.REVERSE


def test_zfp_is_refused_by_name_and_the_next_message_is_found():
    decoder, data = Decoder(), compressed([0] * 8, 8, 1.0, Flag.ZFP) + encode(wire.Close())
    decoder.space()[: len(data)] = data
    decoder.filled(len(data))
    with pytest.raises(InputError, match="ZFP"):
        decoder.pop()
    assert decoder.pop() == wire.Close()


def line_header(**fields):
    head = np.zeros((), ACQUISITION_HEAD)
    for name, value in fields.items():
        head[name] = value
    return struct.pack("<H", 1008) + head.tobytes()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (struct.pack("<HI", 3, 2**32 - 1), "above the limit"),
        (struct.pack("<HQQQ", 6, 0, 0, 2**63), "above the limit"),
        (line_header(active_channels=513, number_of_samples=1), "513 coils"),
        (line_header(active_channels=512, number_of_samples=65535), "above the limit"),
        (line_header(active_channels=1, number_of_samples=1, flags=Flag.NHLBI) + b"\xff" * 4, "above the limit"),
        (struct.pack("<H28xHH8x", 1026, 65535, 65535), "above the limit"),
        (struct.pack("<4H2Q", 1030, 5, 1, 2, 2**63, 2**63), "above the limit"),
        (struct.pack("<4HQ", 1030, 9, 1, 1, 1), "unknown data type"),
        (struct.pack("<H", 999), "id 999"),
        (struct.pack("<H", 1050), "buckets"),
        (b"yardl\1\0\0\0", "MRD v2"),
        (STREAM[:-20], "cut short"),
    ],
    ids=range(12),
)
def test_refusals_name_the_cause_and_allocate_nothing_of_the_stated_size(data, cause):
    tracemalloc.start()
    with pytest.raises(FramingError, match=cause):
        decode(data)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10 << 20


def test_damaged_streams_are_decoded_or_cleanly_refused():
    rng = np.random.default_rng(1)
    intact = compressed(range(8), 6, 1.0) + STREAM[1026:]
    refused = 0
    for _ in range(3000):
        data = bytearray(intact)
        for place in rng.integers(len(data), size=rng.integers(1, 12)):
            data[place : place + rng.choice([1, 1, 1, 1, 1, 1, 0, 4])] = bytes(
                [rng.choice([0, 255, rng.integers(256)])]
            )
        try:
            assert all(isinstance(message, wire.Message) for message in decode(bytes(data)))
        except InputError:
            refused += 1
    assert 300 < refused < 2700


@pytest.mark.parametrize(
    "name",
    ["a1_named_config.client_to_server", "a1_named_config.server_to_client", "c2_query_info.server_to_client"],
)
def test_recorded_traffic_is_written_back_byte_for_byte(test_data, name):
    data = (test_data / "wire" / f"{name}.bin").read_bytes()
    assert b"".join(map(encode, decode(data))) == data


def test_gadgetrons_attributes_are_read(test_data):
    image = decode((test_data / "wire" / "a2_generic.server_to_client.bin").read_bytes())[0]
    assert isinstance(image, Image)
    assert image.meta["GADGETRON_DataRole"] == ["Image"]


@pytest.mark.parametrize(("name", "tolerance"), [("d1_precision", 0.025), ("d2_tolerance", 0.15)])
def test_the_real_clients_compression_is_undone(test_data, name, tolerance):
    def samples(recording):
        messages = decode((test_data / "wire" / f"{recording}.client_to_server.bin").read_bytes())
        return np.concatenate([message.data for message in messages if isinstance(message, Lines)])

    assert np.abs(samples(name) - samples("a1_named_config")).max() < tolerance
