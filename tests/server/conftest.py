import pytest


@pytest.fixture(autouse=True)
def _own_noise_store(tmp_path, monkeypatch):
    monkeypatch.setenv("EPITRACR_NOISE_STORE", str(tmp_path / "noise"))


@pytest.fixture
def port(tmp_path):
    from support.serving import serving

    with serving(tmp_path) as number:
        yield number
