import base64
import json
import re
from pathlib import Path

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


def test_compose_publishes_on_loopback_only_and_mounts_the_scan_read_only():
    services = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
    assert services["server"]["ports"] == ["127.0.0.1:9002:9002"]
    assert services["replay"]["volumes"][0].endswith(":/scan:ro")
