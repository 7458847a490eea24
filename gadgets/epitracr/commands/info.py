"""`epitracr info`."""

from epitracr.commands.options import Config, Measurement, Overrides, Scan, SequenceFile, settings_from


def info(
    scan: Scan,
    config: Config = None,
    overrides: Overrides = None,
    sequence: SequenceFile = None,
    measurement: Measurement = None,
) -> None:
    """Say what a scan holds and how it will be treated, or why it is refused."""
    from epitracr.chain.survey import survey
    from epitracr.data.calibration import CalibrationData
    from epitracr.formats.sources import open_scan

    settings = settings_from(config, overrides)
    with open_scan(scan, sequence=sequence, measurement=measurement) as source:
        if source.contents:
            _show("File", source.contents)
        for topic, text in survey(
            source.description, source.lines, settings, CalibrationData(reference=source.reference)
        ):
            _show(topic, text)


def _show(topic: str, text: str) -> None:
    printable = "".join(character if character.isprintable() else " " for character in text)
    print(f"{topic:13} {printable}", flush=True)
