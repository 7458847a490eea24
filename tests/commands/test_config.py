import pytest
import yaml
from typer.testing import CliRunner

from epitracr.cli import build_app
from epitracr.configuration import SECTIONS, load_settings, preset_names, shipped_files


def printed(*arguments):
    result = CliRunner().invoke(build_app(), ["config", *arguments], catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def test_every_setting_is_printed_with_its_meaning():
    text = printed()
    prose = " ".join(text.replace("#", " ").split())
    for name, section in SECTIONS.items():
        assert list(yaml.safe_load(text)[name]) == list(section.model_fields)
        assert all(field.description in prose for field in section.model_fields.values())


@pytest.mark.parametrize("preset", preset_names())
def test_what_is_printed_loads_again(tmp_path, preset):
    changes = ["scan.off_centre=on", "scan.dwell_us=1e-5", "Scan.Off_Centre=off"]
    (saved := tmp_path / "saved.yaml").write_text(printed(preset, *(f"--set={change}" for change in changes)))
    expected = load_settings(preset, {"scan.off_centre": "off", "scan.dwell_us": 1e-5})
    assert load_settings(saved) == expected
    assert yaml.safe_load(saved.read_text()) == {"version": 1, **expected.model_dump()}


def test_the_shipped_chains_are_listed_and_printed_as_they_are():
    chains = [path for path in shipped_files() if path.suffix == ".xml"]
    listed = dict(line.split(maxsplit=1) for line in printed("--list").splitlines())
    assert chains
    assert set(listed) == {*preset_names(), *(path.name for path in chains)}
    assert all(printed(path.name) == path.read_text("utf-8") for path in chains)
