"""Noise measurements, kept on disk for the scans that depend on them."""

import hashlib
import os
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from epitracr.data.calibration import Noise
from epitracr.errors import InputError

VERSION = 1
MAX_ENTRIES = 500

_SUFFIX = ".noise.npz"


def default_folder() -> Path:
    """Return the folder that EPITRACR_NOISE_STORE names, or else one in the user's state folder."""
    state = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))  # noqa: PTH111 (never fails)
    return Path(os.environ.get("EPITRACR_NOISE_STORE") or state / "epitracr" / "noise")


class NoiseStore:
    """The latest measurements, one file each. A file's name is a hash, as an ID may be a path or name a patient."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def put(self, measurement_id: str, noise: Noise) -> None:
        """Store a measurement whole or not at all, and drop the oldest beyond `MAX_ENTRIES`."""
        try:
            self._write(self._path(measurement_id), noise)
        except OSError as problem:
            raise InputError(
                f"The noise measurement could not be stored ({problem.strerror}). "
                "Give the noise store a writable folder with free space, and send the measurement again."
            ) from None
        with suppress(OSError):  # Another connection is tidying up too.
            for path in sorted(self._folder.glob(f"*{_SUFFIX}"), key=os.path.getmtime)[:-MAX_ENTRIES]:
                path.unlink()

    def _write(self, path: Path, noise: Noise) -> None:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, partial = tempfile.mkstemp(_SUFFIX, ".", self._folder)
        try:
            with os.fdopen(handle, "wb") as file:
                np.savez(
                    file,
                    version=VERSION,
                    covariance=noise.covariance,
                    coil_names=np.frombuffer("\0".join(noise.coil_names).encode(), np.uint8),
                    dwell_us=noise.dwell_us,
                    samples=noise.samples,
                )
            Path(partial).replace(path)
        finally:
            Path(partial).unlink(missing_ok=True)

    def get(self, measurement_id: str) -> Noise | None:
        """Return a measurement; None if it is missing, damaged or of another version."""
        try:
            with self._path(measurement_id).open("rb") as file, np.load(file) as stored:
                if stored["version"] != VERSION:
                    return None
                names = stored["coil_names"].tobytes().decode()
                coil_names = tuple(names.split("\0")) if names else ()
                return Noise(stored["covariance"], coil_names, float(stored["dwell_us"]), int(stored["samples"]))
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None

    def summary(self, measurement_id: str) -> dict[str, list[str]]:
        """Answer the noise query of Gadgetron's client, which scales its compression by these figures."""
        noise = self.get(measurement_id)
        if noise is None:
            return {"status": ["failed"]}
        sigma = np.sqrt(noise.covariance.diagonal().real)
        figures = {"min_sigma": sigma.min(), "max_sigma": sigma.max(), "mean_sigma": sigma.mean()}
        figures |= {"noise_dwell_time_us": noise.dwell_us, "channels": len(sigma)}
        return {"status": ["success"], **{name: [f"{value:.7g}"] for name, value in figures.items()}}

    def _path(self, measurement_id: str) -> Path:
        return self._folder / (hashlib.sha256(measurement_id.strip().encode()).hexdigest() + _SUFFIX)
