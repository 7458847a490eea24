"""What the epitracr on the path offers its users, as sets of one-line facts. An addition only adds facts.

With release a81420e on PYTHONPATH, `python tests/release/survey.py` writes `offered/` and `stored/`. So this file uses
nothing that has moved since, and speaks MRD by itself.
"""

import base64
import csv
import inspect
import json
import re
import socket
import struct
import subprocess
import sys
import tempfile
from contextlib import chdir, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin
from xml.etree import ElementTree

import ismrmrd
import typer.main
import yaml
from typer.testing import CliRunner

from epitracr.cli import build_app
from epitracr.settings import Settings

HERE = Path(__file__).resolve().parent
RUN = "sub-01_task-rest"
SIMULATE = "simulate --matrix 24 --coils 4 --slices 2 --repetitions 3 --set coils.noise_lines=8"
NOISE_ID = "1_2_3_4"
CLOSE = struct.pack("<H", 4)
FIXED_META = ("DataRole", "Keep_image_geometry", "RescaleIntercept", "TrACR_Method", "TrACR_Source", "TrACR_Shots")
IMAGE_FIELDS = ("data_type", "image_type", "channels", "slice", "repetition", "image_index", "image_series_index")


def epitracr(line, status=0):
    done = CliRunner().invoke(build_app(), line.split(), catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.stdout


def flat(tree, prefix=""):
    """Return a nested mapping's values by their dotted keys."""
    if not isinstance(tree, dict):
        return {prefix[1:]: tree}
    return {key: value for name, branch in tree.items() for key, value in flat(branch, f"{prefix}.{name}").items()}


def python(_):
    for module in map(import_module, ("epitracr", "epitracr.gadget", "epitracr.simulate")):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isclass(value) and issubclass(value, Exception):
                yield f"{name} is an Exception"
            elif callable(value):
                yield from _signature(name, value)
                yield from _members(name, value)
    scan = import_module("epitracr.simulate").simulate()
    block = next(scan.lines())
    for name, value in {"simulate()": scan, "next(simulate().lines())": block}.items():
        yield from (f"{name}.{attribute}" for attribute in vars(value) if not attribute.startswith("_"))


def _members(name, kind):
    for owner in getattr(kind, "__mro__", ()):
        own = vars(owner) if owner.__module__.startswith("epitracr") else {}
        for member in (*own, *own.get("__annotations__", ())):
            if not member.startswith(("_", "model_")):
                yield f"{name}.{member}"
                if inspect.isfunction(own.get(member)):
                    yield from _signature(f"{name}.{member}", own[member])


def _signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    yield f"{name} requires ({', '.join(p.name for p in parameters if p.default is p.empty)})"
    for place, p in enumerate(parameters):
        default = f"={p.default!r}" if isinstance(p.default, str | int | float | tuple | None) else ""
        yield f"{name}({p.name}{default})"
        if p.kind is not p.KEYWORD_ONLY:
            yield f"{name}({p.name}) is argument {place}"
        if get_origin(p.annotation) is Literal:
            yield from (f"{name}({p.name}) takes {choice!r}" for choice in get_args(p.annotation))


def commands(_):
    top = typer.main.get_command(build_app())
    for name, command in {"epitracr": top, **top.commands}.items():
        yield f"{name} requires ({', '.join(_flags(p)[0] for p in command.params if p.required)})"
        for p in command.params:
            flag, *others = _flags(p)
            yield f"{name} {flag} is {p.default!s} by default" if p.default else f"{name} {flag}"
            yield from (f"{name} {flag} is also {other}" for other in (*others, p.envvar) if other)
            if p.multiple or p.nargs < 0:
                yield f"{name} {flag} repeats"
            if getattr(p, "is_flag", False):
                yield f"{name} {flag} is a switch"
    for name in top.commands:
        for flag, choices in re.findall(r"(--\S+) \W(\w+(?:\|\w+)+)", epitracr(f"{name} --help")):
            yield from (f"{name} {flag} takes {choice}" for choice in choices.split("|"))
    yield from (f"simulate --set {line}" for line in epitracr("simulate --list").splitlines())


def _flags(parameter):
    return parameter.opts if parameter.param_type_name == "option" else ["ARGUMENT"]


def settings(_):
    for section, values in Settings():
        for name, field in type(values).model_fields.items():
            yield f"{section}.{name} is {field.default!r} by default"
            if get_origin(field.annotation) is Literal:
                yield from (f"{section}.{name} takes {choice}" for choice in get_args(field.annotation))
    defaults = flat(yaml.safe_load(epitracr("config")))
    for name, *_ in map(str.split, epitracr("config --list").splitlines()):
        yield f"config {name}"
        if not name.endswith(".xml"):
            values = flat(yaml.safe_load(epitracr(f"config {name}")))
            yield from (f"config {name} sets {key}={value}" for key, value in values.items() if value != defaults[key])


def files(folder):
    with chdir(folder):
        epitracr(f"{SIMULATE} -o {RUN}.h5")
        epitracr(f"recon {RUN}.h5 -o {RUN}_bold.nii.gz")
    sidecar = flat(json.loads((folder / f"{RUN}_bold.json").read_text()))
    yield from (f"sidecar {key} is {value!r}" for key, value in sidecar.items() if "SoftwareVersion" not in key)
    with (folder / f"{RUN}_bold.tsv").open() as file:
        yield from (f"table {column}" for column in next(csv.reader(file, delimiter="\t")))


def server(folder):
    with chdir(folder):
        epitracr(f"{SIMULATE} --set converter.measurement_id={NOISE_ID} -o scan.mrd")
    scan = (folder / "scan.mrd").read_bytes()
    exchanges = {
        "scan": named("epitracr") + scan,
        "stock chain": named("Generic_Cartesian_Grappa_EPI.xml") + scan,
        "unknown config": named("radial.xml") + scan,
        "noise": named("default_measurement_dependencies.xml") + scan,
        "noise query": noise_query(),
        "query": struct.pack("<HQQQ", 6, 0, 7, 21) + b"gadgetron::info::cuda" + CLOSE,
        "gadget reconstruct": _gadget("target", "reconstruct") + scan,
        "gadget correct": _gadget("target", "correct") + scan,
        "gadget refused": _gadget("correction.method", "best") + scan,
    }
    with serving(folder) as port:
        for name, request in exchanges.items():
            replies = list(exchange(port, request))
            yield f"{name}: messages {sorted({number for number, _ in replies})}"
            yield from (f"{name}: {fact}" for _, facts in replies for fact in facts if name != "stock chain")
    for line in (folder / "log.jsonl").read_text().splitlines():
        entry = flat(json.loads(line))
        yield f"log of version {entry['version']}"
        yield from (f"log {entry['event']}: {key} is {type(value).__name__}" for key, value in entry.items())


@contextmanager
def serving(folder):
    command = [sys.executable, "-m", "epitracr", "serve", "--port=0", "--log-format=json", "--noise-store=noise"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        try:
            greeting = process.stderr.readline()
            yield int(json.loads(greeting)["message"].rpartition(":")[2])
        finally:
            process.terminate()
        (folder / "log.jsonl").write_text(greeting + process.stderr.read())


def named(config):
    return struct.pack("<H1024s", 1, config.encode())


def _text(xml):
    return struct.pack("<HI", 2, len(xml)) + xml.encode()


def _gadget(name, value):
    return _text(f'<configuration><property name="{name}" value="{value}"/></configuration>')


def noise_query():
    name = f"<property><name>noise_file</name><value>GadgetronNoiseCovarianceMatrix_{NOISE_ID}</value></property>"
    gadget = f"<gadget><classname>NoiseSummaryGadget</classname>{name}</gadget>"
    return _text(f"<gadgetronStreamConfiguration>{gadget}</gadgetronStreamConfiguration>") + CLOSE


def exchange(port, request):
    """Yield the ID of each reply, and facts about it."""
    with socket.create_connection(("127.0.0.1", port), 120) as connection, connection.makefile("rb") as file:
        connection.sendall(request)
        while number := file.read(2):
            yield int.from_bytes(number, "little"), list(_facts(int.from_bytes(number, "little"), file.read))


def _facts(number, read):
    def text(size):
        return read(int.from_bytes(read(size), "little")).rstrip(b"\0").decode()

    match number:
        case 5:
            yield f"text starts with {text(4)[:9]!r}"
        case 7:
            yield f"response {int.from_bytes(read(8), 'little')} is {text(8)}"
        case 8:
            yield f"error starts with {text(8)[:10]!r}"
        case 1008:
            line = ismrmrd.Acquisition.deserialize_from(read)
            yield f"lines of shape {line.data.shape} with their centre at {line.center_sample}"
        case 1019:
            for meta in ElementTree.fromstring(text(8)):
                name, value = meta.findtext("name"), meta.findtext("value")
                yield f"{name} is {float(value):.2g}" if "sigma" in name else f"{name} is {value}"
        case 1022:
            image = ismrmrd.Image.deserialize_from(read)
            yield f"image {image.data.shape} {' '.join(f'{name}={getattr(image, name)}' for name in IMAGE_FIELDS)}"
            yield from (f"meta {name}" for name in image.meta)
            yield from (f"meta {name} is {image.meta[name]}" for name in FIXED_META)


SURVEYS = (python, commands, settings, files, server)


def _store(folder):
    """Keep what a user would have on disk, without the report and with binary files in base64."""
    with chdir(folder):
        Path("settings.yaml").write_text(epitracr("config paper --set scan.shots=2 --set output.dtype=uint16"))
        epitracr(f"batch {RUN}.h5 -o study --set output.dtype=uint16")
    kept = ["settings.yaml", "log.jsonl", f"{RUN}.npz", "noise/*", "study/**/*.json", "study/**/*.tsv", "study/**/*.gz"]
    for path in (path for pattern in kept for path in folder.glob(pattern)):
        data, name = path.read_bytes(), path.relative_to(folder)
        if path.suffix in (".npz", ".gz"):
            data, name = base64.encodebytes(data), f"{name}.base64"
        (HERE / "stored" / name).parent.mkdir(parents=True, exist_ok=True)
        (HERE / "stored" / name).write_bytes(data.replace(bytes(folder), b"/data"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for survey in SURVEYS:
            facts = sorted(set(survey(Path(scratch))))
            (HERE / "offered" / f"{survey.__name__}.txt").write_text("".join(f"{fact}\n" for fact in facts))
        _store(Path(scratch))
