"""From simulated scans through the whole chain to NIfTI and reports."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest

from epitracr.configuration import load_settings
from epitracr.errors import InputError
from epitracr.formats.sinks import write_scan
from epitracr.quality.finished import open_finished, report_finished
from epitracr.quality.report import read_findings
from epitracr.recon import run_recon
from support.files import small_scan
from support.results import read_json, read_table

CARTESIAN = {"kind": "cartesian", "lines": 16}


@pytest.fixture
def recon(tmp_path):
    def recon(scan, overrides=None, output="run.nii", lines=None, **options):
        write_scan(tmp_path / "scan.mrd", scan.xml, lines or scan.lines(), overwrite=True)
        run_recon(tmp_path / "scan.mrd", tmp_path / output, load_settings(None, overrides), overwrite=True, **options)
        return tmp_path / output

    return recon


def centroid_along_j(path):
    profile = np.square(nibabel.load(path).get_fdata()).sum(axis=(0, 2, 3))
    return np.average(np.arange(len(profile)), weights=profile)


@pytest.mark.parametrize(
    ("protocol", "overrides"),
    [
        ({}, {}),
        ({"phase_encoding": {"blip": -1}}, {}),
        ({"converter": {"style": "siemens-epi"}}, {}),
        ({"converter": {"style": "siemens-epi"}, "phase_encoding": {"blip": -1}}, {}),
        ({}, {"output.orientation": "turned"}),
        ({"phase_encoding": {"oversampling": 0.25, "partial_fourier": 0.75}}, {}),
        ({"acceleration": 2, "reference": CARTESIAN, "coils": {"count": 8}}, {}),
        ({"shots": 2, "coils": {"count": 8}}, {}),
    ],
)
def test_the_sidecar_predicts_where_a_higher_field_moves_the_image(recon, protocol, overrides):
    """Distortion correction takes the shift along j to be the field in Hz times TotalReadoutTime, signed."""
    hertz, centroids = 60, []
    for field in (0, hertz):
        scan = small_scan(repetitions=1, subject={"size": 0.8}, errors={"off_resonance_hz": field}, **protocol)
        path = recon(scan, overrides)
        centroids.append(centroid_along_j(path))
    sidecar = read_json(path.with_suffix(".json"))
    sign = {"j": 1, "j-": -1}[sidecar["PhaseEncodingDirection"]]
    assert centroids[1] - centroids[0] == pytest.approx(sign * hertz * sidecar["TotalReadoutTime"], rel=0.25)


@pytest.mark.parametrize("style", ["plain", "siemens-epi"])
def test_an_oblique_interleaved_stack_lies_where_it_was(recon, style):
    slices = {"count": 4, "interleaved": True, "angles_deg": (25, -15, 40), "centre_mm": (20, -30, 10)}
    scan = small_scan(matrix=(40, 48), repetitions=2, shots=2, slices=slices, converter={"style": style})
    path = recon(scan)
    image, sidecar = nibabel.load(path), read_json(path.with_suffix(".json"))
    volume = image.get_fdata()[..., 0]
    spots = [(*np.unravel_index(volume[..., k].argmax(), volume.shape[:2]), k) for k in range(4)]
    found = nibabel.affines.apply_affine(image.affine, spots)
    np.testing.assert_array_less(np.linalg.norm(found - scan.truth.marker_ras[[0, 2, 1, 3]], axis=1), 3.6)
    assert (sidecar["RepetitionTime"], sidecar["SliceTiming"]) == (4, [0, 1, 0.5, 1.5])


def test_a_damaged_first_frame_keeps_its_volume_and_the_table_tells_why(recon):
    scan = small_scan()
    blocks = list(scan.lines())
    path = recon(scan, lines=[replace(blocks[0], data=blocks[0].data * np.nan), *blocks[1:]])
    assert nibabel.load(path).get_fdata().any(axis=(0, 1, 2)).tolist() == [False, True, True]
    lost, *found = read_table(path.with_suffix(".tsv"))
    assert lost["status"] == "lost"
    assert "finite" in lost["warnings"]
    np.testing.assert_allclose([float(row["delay_1"]) for row in found], scan.truth.delay[1:, 0, 1], atol=0.03)


@pytest.mark.parametrize(
    "protocol",
    [{}, {"shots": 3}, {"acceleration": 2, "shots": 2, "reference": CARTESIAN}],
    ids=["1 shot", "3 shots", "accelerated"],
)
def test_the_ghost_figure_alone_tells_a_ghosted_run_from_a_clean_one(recon, tmp_path, protocol):
    scan = small_scan(matrix=(48, 48), repetitions=1, coils={"count": 8}, **protocol)
    page = tmp_path / "page.html"
    recon(scan, report=page)
    assert read_findings(page).verdict == "Good"
    recon(scan, {"correction.method": "none"}, report=page)
    assert read_findings(page).verdict == "Do not trust"
    assert read_findings(page).ghost > 10


def test_a_head_that_moves_is_not_taken_for_a_ghost(recon, tmp_path):
    poses = [(0, 0, 0), (2, -1, 2), (-3, 3, -3)]
    recon(small_scan(matrix=(64, 64), coils={"count": 8}, subject={"poses": poses}), report=tmp_path / "page.html")
    (concern,) = read_findings(tmp_path / "page.html").concerns
    assert "jump" in concern


def test_a_ghost_that_leaves_no_background_is_not_taken_for_a_clean_image(recon, tmp_path):
    scan = small_scan(
        matrix=(48, 48), coils={"count": 8}, acceleration=2, shots=2, reference=CARTESIAN, errors={"phase": 2}
    )
    recon(scan, {"correction.method": "none"}, report=tmp_path / "page.html")
    assert "too little background" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("output", ["run.h5", "run.nii.gz"])
def test_finished_images_give_the_findings_of_their_raw_scan(recon, tmp_path, output):
    path = recon(small_scan(repetitions=20, slices={"count": 2}), output=output, report=tmp_path / "raw.html")
    report_finished(open_finished(path), tmp_path / "finished.html")
    assert read_findings(tmp_path / "finished.html") == read_findings(tmp_path / "raw.html")
    assert "Before, full scale" in (tmp_path / "raw.html").read_text()
    assert "Before, full scale" not in (tmp_path / "finished.html").read_text()
    assert open_finished(tmp_path / "scan.mrd") is None


@pytest.mark.parametrize(
    ("damaged", "words"), [("run.nii", "not a complete"), ("run.json", "no sidecar"), ("run.tsv", "table")]
)
def test_a_damaged_series_is_refused_by_name(recon, tmp_path, damaged, words):
    path, file = recon(small_scan()), tmp_path / damaged
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    with pytest.raises(InputError, match=words):
        list(open_finished(path).items)
