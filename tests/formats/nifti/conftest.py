from dataclasses import dataclass, replace

import nibabel
import pytest

from epitracr.configuration import load_settings
from epitracr.formats.nifti.writer import open_nifti
from support.results import DESCRIPTION, read_json, read_table


@dataclass
class Written:
    image: nibabel.Nifti1Image
    sidecar: dict
    table: list
    told: str
    files: list


@pytest.fixture
def write(tmp_path):
    def write(items, name="run.nii.gz", read="run", overwrite=False, overrides=None, **changes):
        description, settings = replace(DESCRIPTION, **changes), load_settings(None, overrides)
        with open_nifti(tmp_path / name, description, settings, overwrite=overwrite) as series:
            for item in items:
                series.add(item)
        extension, sidecar = name.partition(".")[2], read_json(tmp_path / f"{read}.json")
        return Written(
            nibabel.load(tmp_path / f"{read}.{extension}"),
            sidecar,
            read_table(tmp_path / sidecar["EPITrACR"]["Table"]),
            " ".join(notice.text for notice in series.notices),
            series.written,
        )

    return write
