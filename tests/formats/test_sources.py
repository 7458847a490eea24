import gzip
import os
import struct
from contextlib import closing
from threading import Thread

import h5py
import ismrmrd
import numpy as np
import pytest

from epitracr.errors import InputError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode
from epitracr.formats.sinks import write_scan
from epitracr.formats.sources import open_scan
from support.files import each_line, small_scan

SCAN = small_scan(readout={"stated_in": "trajectory"}, converter={"extra_lines": True})
LINES = each_line(SCAN.lines())


def written(folder, suffix):
    path = folder / f"scan{suffix}"
    write_scan(path, SCAN.xml, SCAN.lines())
    return path


def read(path):
    with open_scan(path) as source:
        return source.xml, each_line(source.lines)


def read_until_refused(path, cause):
    blocks = []
    with pytest.raises(InputError, match=cause), open_scan(path) as source:
        blocks.extend(source.lines)
    return each_line(blocks)


@pytest.mark.parametrize(("suffix", "name"), [(".h5", "été 1.mrd"), (".mrd", "été 1.h5"), (".h5", "meas.dat")])
def test_the_format_is_told_by_content(tmp_path, suffix, name):
    assert read(written(tmp_path, suffix).rename(tmp_path / name)) == (SCAN.xml, LINES)


@pytest.mark.parametrize("group", ["raw", "study 1/scan"])
def test_any_group_name(tmp_path, group):
    path = written(tmp_path, ".h5")
    with h5py.File(path, "r+") as file:
        file.move("dataset", group)
    assert read(path) == (SCAN.xml, LINES)


def test_several_scans_in_one_file_are_named(tmp_path):
    path = written(tmp_path, ".h5")
    with h5py.File(path, "r+") as file:
        file.copy("dataset", "first")
    assert read(path) == (SCAN.xml, LINES)
    with h5py.File(path, "r+") as file:
        file.move("dataset", "second")
    read_until_refused(path, r"several scans: 1 \(first\), 2 \(second\).*--measurement")


def test_a_locked_file_in_a_read_only_folder_is_read_and_left_alone(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    path = written(tmp_path, ".h5")
    before = path.read_bytes(), path.stat().st_mtime_ns
    path.chmod(0o444)
    tmp_path.chmod(0o555)
    with path.open() as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        assert read(path) == (SCAN.xml, LINES)
    tmp_path.chmod(0o755)
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before
    assert list(tmp_path.iterdir()) == [path]


def test_files_pass_between_us_and_the_ismrmrd_package(tmp_path):
    with (
        h5py.File(written(tmp_path, ".h5")) as ours,
        closing(ismrmrd.Dataset(str(tmp_path / "theirs.h5"))) as theirs,
        closing(ismrmrd.Dataset(str(written(tmp_path, ".hdf5")))) as opened,
    ):
        assert ours["dataset/data"].dtype["head"] == ismrmrd.hdf5.acquisition_header_dtype
        theirs.write_xml_header(opened.read_xml_header())
        for number in range(20):
            theirs.append_acquisition(opened.read_acquisition(number))
    assert read(tmp_path / "theirs.h5") == (SCAN.xml, LINES[:20])


def test_headers_padded_as_a_c_compiler_does(tmp_path):
    path = written(tmp_path, ".h5")
    with h5py.File(path, "r+") as file:
        rows = file["dataset"].pop("data")[:]
        head = np.dtype(rows.dtype["head"].descr, align=True)
        padded = np.dtype([("head", head), ("traj", rows.dtype["traj"]), ("data", rows.dtype["data"])])
        file["dataset/data"] = rows.astype(padded)
    assert head.itemsize > 340
    assert read(path) == (SCAN.xml, LINES)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("suffix", [".h5", ".mrd"])
def test_either_format_through_a_pipe(tmp_path, suffix):
    os.mkfifo(pipe := tmp_path / "pipe")
    Thread(target=pipe.write_bytes, args=[written(tmp_path, suffix).read_bytes()], daemon=True).start()
    assert read(pipe) == (SCAN.xml, LINES)


def test_other_messages_are_passed_over(tmp_path):
    first, *rest = SCAN.lines()
    messages = wire.ConfigFile("epi.xml"), wire.Header(SCAN.xml), wire.Text("{}"), first, wire.Waveform(bytes(40))
    (path := tmp_path / "scan").write_bytes(b"".join(map(encode, (*messages, *rest, wire.Close()))))
    assert read(path) == (SCAN.xml, LINES)


def test_a_stream_without_a_close_is_read_with_a_warning(tmp_path, caplog):
    path = written(tmp_path, ".mrd")
    path.write_bytes(path.read_bytes()[:-2])
    assert read(path) == (SCAN.xml, LINES)
    assert "may be cut short" in caplog.text


def test_a_stream_cut_short_gives_its_whole_lines_first(tmp_path):
    path = written(tmp_path, ".mrd")
    path.write_bytes(path.read_bytes()[:-10])
    assert read_until_refused(path, "scan.mrd.* cut short") == LINES[:-1]


@pytest.mark.parametrize("size", [4, 100, 20_000])
def test_an_hdf5_file_cut_short(tmp_path, size):
    path = written(tmp_path, ".h5")
    path.write_bytes(path.read_bytes()[:size])
    read_until_refused(path, "scan.h5 is .*cut short")


def test_a_line_that_belies_its_header_ends_the_scan_there(tmp_path):
    path = written(tmp_path, ".h5")
    with h5py.File(path, "r+") as file:
        row = file["dataset/data"][50]
        row["data"] = row["data"][:-2]
        file["dataset/data"][50] = row
    assert read_until_refused(path, "Line 50 of .* damaged") == LINES[:50]


def test_a_second_header_is_refused(tmp_path):
    path = written(tmp_path, ".mrd")
    path.write_bytes(path.read_bytes()[:-2] + path.read_bytes())
    assert read_until_refused(path, "second header") == LINES


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("scan.mrd", b"yardl\1\0\0\0" + bytes(99), "MRD v2.*mrd_to_ismrmrd"),
        ("scan.mrd", b'{"yardl":{"version":1}}', "MRD v2.*mrd_to_ismrmrd"),
        ("scan.h5", struct.pack("<II", 0, 2) + bytes(99), "Siemens raw data that is cut short"),
        ("scan.h5", struct.pack("<II", 0x70003, 6) + b"Config\0" + bytes(99), "Siemens raw data that is cut short"),
        ("scan.h5", struct.pack("<f", 28.003) + bytes(99), "GE raw data.*ge_to_ismrmrd"),
        ("scan.lab", b"\xaa" * 99, "Philips raw data.*philips_to_ismrmrd"),
        ("scan.dcm", bytes(128) + b"DICM", "DICOM.*raw data"),
        ("scan.h5", gzip.compress(bytes(99)), "Unpack it"),
        ("scan.h5", b"some notes", "neither an ISMRMRD HDF5 file nor an MRD stream"),
        ("scan.h5", b"", "is empty"),
        ("scan.mrd", encode(next(SCAN.lines())), "no XML header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused_by_name(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    read_until_refused(tmp_path / name, cause)


@pytest.mark.parametrize(
    ("member", "cause"), [("xml", "not an ISMRMRD scan.*ge_to_ismrmrd"), ("data", "no image lines")]
)
def test_hdf5_that_is_not_a_scan(tmp_path, member, cause):
    path = written(tmp_path, ".h5")
    with h5py.File(path, "r+") as file:
        del file["dataset"][member]
    read_until_refused(path, cause)


def test_paths_that_are_not_files(tmp_path):
    read_until_refused(tmp_path, "is a folder")
    read_until_refused(tmp_path / "absent.h5", "Cannot read .*absent.h5")


@pytest.mark.parametrize("name", ["h1_hdf5_to_stream.bin", "h2_hdf5_to_stream_config.bin"])
def test_the_streams_of_the_ismrmrd_tools_match_their_hdf5_file(test_data, name):
    with open_scan(test_data / "wire" / name) as stream, open_scan(test_data / "wire/tiny_epi.h5") as file:
        assert stream.description.encodings == file.description.encodings
        assert len(lines := each_line(file.lines)) == 38
        assert each_line(stream.lines) == lines
