import math

import pytest

from epitracr.data.frame import Notice
from epitracr.data.result import SelfCheck
from epitracr.quality.summary import Summary
from support.results import result

SOUND, NOISE = SelfCheck(artefact=0.42), SelfCheck(artefact=90.0, has_signal=False)


@pytest.mark.parametrize(
    ("checks", "line"),
    [
        ([], "0 images"),
        ([SelfCheck(), SOUND, NOISE], "3 images, all good, ghosts and aliasing up to 0.4%"),
        ([NOISE, NOISE], "2 images, nothing but noise"),
        (
            [SelfCheck("bad", artefact=12.0), SOUND, SelfCheck("check"), SelfCheck("check", artefact=math.nan)],
            "4 images, 1 bad, 2 to check, ghosts and aliasing up to 12.0%",
        ),
    ],
)
def test_the_closing_line_gives_the_self_check(checks, line):
    summary = Summary()
    for check in checks:
        summary.add(result(check=check))
    assert str(summary) == line
    summary.add(Notice("lost", "Lines are missing."))
    assert str(summary) == f"{line}, 1 lost frame"
