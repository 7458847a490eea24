import base64
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from epitracr import __version__
from epitracr.configuration import preset_names

DOCKER = Path(__file__).parents[1] / "docker"


def test_the_openrecon_label_is_the_description_of_this_version():
    label = re.search(r"^ARG OPENRECON=(\S+)$", (DOCKER / "Dockerfile").read_text(), re.MULTILINE)[1]
    description = json.loads(base64.b64decode(label))
    assert description == json.loads((DOCKER / "openrecon.json").read_text())
    assert description["general"]["version"] == __version__
    [config] = description["parameters"]
    assert {value["id"] for value in config["values"]} <= set(preset_names())


def test_only_the_openrecon_build_runs_as_root():
    *_, server, openrecon, default = (DOCKER / "Dockerfile").read_text().split("\nFROM ")
    assert "ARG RUN_AS=10001\nUSER ${RUN_AS}\n" in server
    assert (openrecon.strip(), default.strip()) == ("server AS openrecon\nUSER root", "server")


def test_compose_publishes_on_loopback_only_and_mounts_the_scan_read_only():
    services = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
    assert services["server"]["ports"] == ["127.0.0.1:9002:9002"]
    assert services["replay"]["volumes"][0].endswith(":/scan:ro")


@pytest.fixture
def launch(tmp_path):
    """Give a function that starts a gadget as Gadgetron does, with stand-ins for the launcher and our Python."""
    (tmp_path / "gadgetron.py").write_text("print('their Python')")
    (tmp_path / "ours").write_text('#!/bin/sh\necho our Python "$@"')
    (tmp_path / "ours").chmod(0o755)

    def launch(module, python="ours"):
        environment = os.environ | {"PYTHONPATH": str(DOCKER), "EPITRACR_PYTHON": str(tmp_path / python)}
        command = [sys.executable, "-B", "-m", "gadgetron", "1234", module, "correct"]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)

    return launch


def test_only_our_gadget_is_handed_to_its_own_python(launch):
    assert launch("epitracr.gadget").stdout == "our Python -I -m gadgetron 1234 epitracr.gadget correct\n"
    assert launch("other.gadget").stdout == "their Python\n"


def test_a_missing_python_is_named(launch):
    assert "missing: No such file or directory. Set EPITRACR_PYTHON" in launch("epitracr.gadget", "missing").stderr
