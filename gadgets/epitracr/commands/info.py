"""`epitracr info`."""

from epitracr.commands.options import Config, Overrides, Scan, settings_from


def info(scan: Scan, config: Config = None, overrides: Overrides = None) -> None:
    """Say what a scan holds and how it will be treated, or why it is refused."""
    from epitracr.chain.survey import survey
    from epitracr.formats.sources import open_scan

    settings = settings_from(config, overrides)
    with open_scan(scan) as source:
        for topic, text in survey(source.description, source.lines, settings):
            printable = "".join(character if character.isprintable() else " " for character in text)
            print(f"{topic:13} {printable}", flush=True)
