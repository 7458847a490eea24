from epitracr.commands.display import watching
from epitracr.data.frame import FrameKey, Notice


def shown(capsys, notices):
    with watching() as display:
        for notice in notices:
            display(notice)
    output = capsys.readouterr()
    assert output.out == ""
    return output.err.splitlines()


def test_a_warning_over_600_frames_is_counted_and_hides_no_other(capsys):
    weak = [Notice("warning", f"{FrameKey(n // 2, 0, n % 2)}: a fit of {n / 7:.2f}%.") for n in range(600)]
    assert shown(capsys, [*weak, Notice("lost", "A line is missing.")]) == [
        *(f"Warning: {notice.text}" for notice in weak[:3]),
        "Lost: A line is missing.",
        f"Warning: {weak[-1].text} (the last of 600 like this)",
    ]


def test_text_from_a_scan_cannot_steer_the_terminal(capsys):
    assert shown(capsys, [Notice("info", "Coil \x1b[2J [bold]")]) == ["Coil ?[2J [bold]"]
