import re
from pathlib import Path

import pytest

from epitracr.configuration import as_settings, load_settings, preset_names, preset_settings, shipped_files
from epitracr.errors import UsageError
from epitracr.settings import Settings

EXPECTED = Settings(
    correction={"method": "none", "warm_start": False, "truncate": 0.5}, scan={"off_centre": "off", "shots": 2}
)
PAIRS = {
    "correction.method": "none",
    "correction.warm_start": "false",
    "correction.truncate": "0.5",
    "scan.off_centre": "off",
    "scan.shots": "2",
}
YAML = """# réglages
version: 1
correction:
  method: none
  warm_start: no
  truncate: 5e-1
coils:
scan:
  off_centre: off
  shots: 2.0
  dwell_us: ~
"""
PROPERTIES = "".join(f'<property name="{name}" value="{value}"/>' for name, value in PAIRS.items())
OTHER_GADGET = '<gadget><classname>ExtractGadget</classname><property name="extract_mask" value="9"/></gadget>'


def chain(action, properties=PROPERTIES):
    external = f"<external>{action}<configuration>{properties}</configuration></external>"
    return f"<configuration><version>2</version><stream>{external}{OTHER_GADGET}</stream></configuration>"


EXECUTE = '<execute type="python" name="epitracr.gadget" target="reconstruct"/>'
TEXTS = {
    "nested": YAML,
    "dotted": "\n".join(f"{name}: '{value}'" for name, value in PAIRS.items()),
    "tabs": YAML.replace("  ", "\t"),
    "hyphens": YAML.replace("_", "-"),
    "JSON": str(PAIRS).replace("'", '"'),
    "execute": '<?xml version="1.0" encoding="UTF-8"?>\n' + chain(EXECUTE),
    "connect": chain('<connect address="127.0.0.1" port="9002"/>'),
    "properties as elements": chain(
        EXECUTE, re.sub('name="(.*?)" value="(.*?)"/>', r"><name>\1</name><value> \2 </value></property>", PROPERTIES)
    ),
    "old Python gadget": '<gadgetronStreamConfiguration xmlns="http://gadgetron.sf.net/gadgetron"><gadget>'
    '<classname>PythonGadget</classname><property name="python_module" value="epitracr.gadget"/>'
    f"{PROPERTIES}</gadget>{OTHER_GADGET}</gadgetronStreamConfiguration>",
}
SAVED = {
    "plain": str.encode,
    "Notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "capitals": lambda text: text.upper().encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("text", TEXTS)
def test_every_form_of_a_file_gives_the_same_settings(tmp_path, text, saved):
    (tmp_path / "settings").write_bytes(SAVED[saved](TEXTS[text]))
    assert load_settings(tmp_path / "settings") == EXPECTED


def test_overrides_take_python_values_and_any_spelling():
    given = {"correctionMethod": "NONE", "correction.warm-start": False, "scan.off_centre": False, "scan.flipped": None}
    assert as_settings({**given, "correction": {"truncate": 0.5}, "scan.shots": 2}) == EXPECTED


def test_overrides_win_over_a_preset_and_leave_the_rest():
    settings = load_settings("paper", {"output.combine": "rss"})
    assert (settings.correction.method, settings.output.combine) == ("tracr-paper", "rss")


@pytest.mark.parametrize("name", ["epitracr", "EPITRACR.xml", "epi.xml", "Generic_Cartesian_Grappa_EPI"])
def test_names_that_stand_for_the_defaults(name):
    assert preset_settings(name) == Settings()


def test_everything_shipped_loads_and_no_two_presets_are_alike():
    assert {"epitracr", "navigator", "paper", "rss"} <= set(preset_names())
    assert len(set(map(preset_settings, preset_names()))) == len(preset_names())
    assert all(load_settings(path) == preset_settings(path.name) for path in shipped_files())


def test_a_preset_name_is_never_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.yaml").write_text(YAML, "utf-8")
    for name in ("mine.yaml", str(tmp_path / "mine.yaml"), "../config/paper.yaml"):
        with pytest.raises(UsageError, match="no config named"):
            preset_settings(name)


def test_a_misspelt_preset_is_refused_with_the_nearest():
    with pytest.raises(UsageError, match="Did you mean navigator"):
        load_settings("navigtor")


def test_a_chain_may_build_on_a_preset(tmp_path):
    properties = {"config": "paper", "target": "correct", "output.combine": "rss"}
    elements = "".join(f'<property name="{name}" value="{value}"/>' for name, value in properties.items())
    (tmp_path / "site.xml").write_text(chain(EXECUTE, elements))
    assert load_settings(tmp_path / "site.xml") == load_settings("paper", {"output.combine": "rss"})


def test_a_stock_epi_chain_gives_the_defaults_and_says_so(tmp_path, caplog):
    gadget = OTHER_GADGET.replace("Extract", "EPICorr")
    (tmp_path / "site.xml").write_text(f"<configuration><stream>{gadget}</stream></configuration>")
    assert load_settings(tmp_path / "site.xml") == Settings()
    assert "defaults are used" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("correction.metod: none", "Did you mean correction.method"),
        ("corection:\n  model: linear", "Did you mean correction.model"),
        ("output:\n  shots: 2", "Did you mean scan.shots"),
        ("combine: rss", "Did you mean output.combine"),
        ("correction.method: navigatr", "Did you mean navigator"),
        ("correction.method:", "It takes tracr, tracr-paper"),
        ("correction.drift: maybe", "true or false"),
        ("correction.truncate: 0,5", "point for decimals"),
        ("correction.truncate: 2", "less than or equal to 1"),
        ("scan.dwell_us: nan", "finite"),
        ("scan.shots: true", "whole number"),
        ("scan:\n  shots: 2\n  shots: 4", "given twice, as '2' and '4'"),
        ("scan:\n  shots: 2\nScan.Shots: 4", "given twice"),
        ("scan:\n  shots:2", "Line 2 should read"),
        ("scan:\n  shots: [1, 2]", "Line 2 should read"),
        ("scan: &loop\n  shots: *loop", "should read"),
        ("scan.shots=2", "Line 1 should read"),
        ("scan: {", "not valid YAML"),
        ("", "empty"),
        ("version: 2", "version '2'"),
        (chain(EXECUTE)[:-5], "not well-formed"),
        (chain(EXECUTE, '<property name="scan.shot" value="2"/>'), "Did you mean scan.shots"),
        (chain('<execute name="other"/>'), "neither epitracr's gadget"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_refused_with_its_file_and_cause(tmp_path, text, cause):
    (tmp_path / "site.yaml").write_text(text)
    with pytest.raises(UsageError, match=f"site.yaml: .*{cause}"):
        load_settings(tmp_path / "site.yaml")


@pytest.mark.parametrize("language", ["yaml", "xml"])
def test_the_examples_in_the_manual_load(tmp_path, language):
    manual = (Path(__file__).parents[1] / "docs/settings.md").read_text("utf-8")
    (tmp_path / "example").write_text(re.search(f"```{language}\n(.*?)```", manual, re.DOTALL)[1])
    expected = Settings(correction={"method": "navigator"}, output={"combine": "rss"})
    assert load_settings(tmp_path / "example") == expected
