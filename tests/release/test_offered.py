"""Whatever release a81420e offered is still there."""

import pytest

from release.survey import HERE, SURVEYS


@pytest.mark.parametrize("survey", SURVEYS, ids=lambda survey: survey.__name__)
def test_nothing_is_gone_or_changed(survey, tmp_path):
    offered = (HERE / "offered" / f"{survey.__name__}.txt").read_text().splitlines()
    assert sorted(set(offered) - set(survey(tmp_path))) == []
