from dataclasses import replace

import pytest

from epitracr.commands.info import info
from epitracr.errors import InputError
from epitracr.formats.sinks import write_scan
from epitracr.simulate import Protocol, simulate

PROTOCOL = Protocol(
    matrix=(32, 32),
    shots=2,
    acceleration=2,
    repetitions=3,
    slices={"count": 2},
    reference={"lines": 12},
    coils={"count": 4, "noise_lines": 8},
    converter={"style": "siemens-epi"},
)


def saved(folder, protocol=PROTOCOL, change=list):
    scan = simulate(protocol)
    write_scan(folder / "scan.mrd", scan.xml, change(list(scan.lines())))
    return folder / "scan.mrd"


def topics(capsys):
    return {line[:13].strip(): line[14:] for line in capsys.readouterr().out.splitlines()}


def test_what_a_scan_holds_and_how_it_is_treated(tmp_path, capsys):
    info(saved(tmp_path), overrides=["output.combine=rss"])
    expected = {
        "Lines": "96 image, 24 reference, 36 navigator, 8 noise",
        "Frames": "6 complete: 3 repetitions, 2 slices",
        "Readout": "64 samples for 32 pixels, ramp-sampled",
        "Phase encode": "16 of 32 lines in 2 shots, acceleration 2, blips up, centre line 16",
        "Coils": "4, 4 live, whitened",
        "Coil maps": "from a Cartesian reference of 12 lines",
        "Images": "32 x 32 pixels of 7.5 x 7.5 x 3 mm, rss coil combination, both axes reversed",
    }
    assert topics(capsys).items() >= expected.items()


def test_a_missing_reference_is_named(tmp_path, capsys):
    with pytest.raises(InputError, match="accelerated and has no reference"):
        info(saved(tmp_path, replace(PROTOCOL, reference=None)))
    assert topics(capsys)["Coil maps"] == "no source"


def test_frames_that_will_be_lost_are_named(tmp_path, capsys):
    with pytest.raises(InputError, match="1 frame will be lost"):
        info(saved(tmp_path, change=lambda trains: trains[:-1]))
    assert "repetition 2, slice 1" in topics(capsys)["Lost"]


def test_a_real_gradient_echo_scan_is_refused(test_data, capsys):
    with pytest.raises(InputError, match="not an EPI scan"):
        info(test_data / "acceptance/scans/siemens_not_epi.h5")
    assert topics(capsys)["Protocol"] == "gre"
