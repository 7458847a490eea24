from epitracr.formats.sinks import open_sink, write_scan
from epitracr.quality.report import read_findings
from support.files import command, numbered_image, small_scan


def test_a_raw_scan_gives_a_page_and_its_verdict_but_no_patient_details(tmp_path):
    scan, raw, page = small_scan(), tmp_path / "Nomen Nescio.h5", tmp_path / "page.html"
    patient = b"<subjectInformation><patientName>Nescio</patientName></subjectInformation><encoding>"
    write_scan(raw, scan.xml.replace(b"<encoding>", patient, 1), scan.lines())
    done = command("report", raw, "-o", page, "--set", "correction.method=none", text=True)
    assert done.returncode == 0
    assert "Verdict: Do not trust." in done.stderr
    assert read_findings(page).images == 3
    assert "Nescio" not in page.read_text()


def test_images_of_another_program_are_refused(tmp_path):
    with open_sink(tmp_path / "other.mrd", small_scan().xml) as sink:
        sink.write(numbered_image(0))
    done = command("report", tmp_path / "other.mrd", "-o", tmp_path / "page.html", text=True)
    assert done.returncode == 1
    assert "not from epitracr" in done.stderr
    assert not (tmp_path / "page.html").exists()
