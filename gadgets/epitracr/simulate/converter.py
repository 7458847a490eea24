"""Labels samples as the vendors' converters do: counters, flags, geometry and time stamps."""

import numpy as np

from epitracr.data.arrays import Complex, Real
from epitracr.data.headers import ACQUISITION_HEAD, TICK_SECONDS, Flag, Records
from epitracr.data.messages import Lines
from epitracr.simulate.gradient import WINDOW_US, Gradient
from epitracr.simulate.protocol import Protocol
from epitracr.simulate.scene import Scene
from epitracr.simulate.sequence import Train, covered

_START_TICK = round(10 * 3600 / TICK_SECONDS)


def plain_lines(data: Complex, flags: int = 0, dwell_us: float = 0.0) -> Lines:
    """Return lines whose headers hold little but their shape."""
    count, channels, samples = data.shape
    head = np.zeros(count, ACQUISITION_HEAD)
    head["version"] = 1
    head["flags"] = flags
    head["number_of_samples"], head["center_sample"] = samples, samples // 2
    head["available_channels"] = head["active_channels"] = channels
    head["sample_time_us"] = dwell_us
    head["acquisition_time_stamp"] = _START_TICK
    return Lines(head, data)


def labelled(scene: Scene, train: Train, data: Complex) -> Lines:
    """Return the samples of a train as the protocol's converter would write them."""
    protocol = scene.protocol
    head = plain_lines(data, dwell_us=WINDOW_US / data.shape[2]).head
    head["flags"] = train.roles
    head["idx"]["slice"], head["position"] = _place(scene, train)
    head["read_dir"], head["phase_dir"], head["slice_dir"] = scene.stack.directions
    ticks = (train.excited_ms + train.times_ms) * 1e-3 / TICK_SECONDS
    head["acquisition_time_stamp"] = _START_TICK + ticks.astype(np.int64)
    counters = head["idx"]
    for name in ("repetition", "contrast", "set", "average"):
        counters[name] = getattr(train, name) % 2**16
    if train.cartesian:
        head["encoding_space_ref"] = 1
        counters["kspace_encode_step_1"] = train.ky + reference_rows(protocol) // 2
        return Lines(head, data)

    counters["kspace_encode_step_1"] = train.ky - covered(protocol)[0]
    head["flags"][-1] |= np.uint64(_end_flags(protocol, train))
    _STYLES[protocol.converter.style](protocol, train, head, data)
    if protocol.readout.stated_in != "trajectory":
        return Lines(head, data)
    head["trajectory_dimensions"] = protocol.readout.dimensions
    return Lines(head, data, _trajectory(protocol, train))


def reference_rows(protocol: Protocol) -> int:
    """Return the encoded matrix along y of a Cartesian reference: its own lines, if it has its own matrix."""
    reference = protocol.reference
    if reference is None:
        return protocol.rows
    return reference.lines if reference.width else max(reference.lines, round(protocol.rows * reference.fov))


def _place(scene: Scene, train: Train) -> tuple[int, Real]:
    """Return the slice counter and the position."""
    multiband, stack, first = scene.protocol.multiband, scene.stack, train.slices[0]
    counter = stack.ranks[first] if len(train.slices) > 1 and multiband.counter == "group" else first
    positions = stack.positions_mm[list(train.slices)]
    return counter, positions.mean(axis=0) if multiband.position == "centre" else positions[0]


def _end_flags(protocol: Protocol, train: Train) -> int:
    style = protocol.converter.end_flags
    if style == "none":
        return 0
    ends_run = style == "every-repetition" or train.repetition == protocol.repetitions - 1
    at_end = Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT * ends_run
    return Flag.LAST_IN_SLICE * train.ends_image | at_end * train.ends_repetition


def _plain(protocol: Protocol, train: Train, head: Records, data: Complex) -> None:
    head["flags"][: train.navigators] |= np.uint64(Flag.PHASE_CORRECTION | Flag.NAVIGATION | Flag.RT_FEEDBACK)
    if protocol.converter.reverse_flags:
        head["flags"][train.reverse] |= np.uint64(Flag.REVERSE)
        head["idx"]["segment"] = train.reverse


def _siemens(protocol: Protocol, train: Train, head: Records, data: Complex) -> None:
    _plain(protocol, train, head, data)
    head["idx"]["user"][:, 5] = -covered(protocol)[0]
    head["idx"]["average"][: train.navigators] = np.arange(train.navigators) // 2
    head["flags"][[0, train.navigators]] |= np.uint64(Flag.FIRST_IN_SLICE)


def _ge(protocol: Protocol, train: Train, head: Records, data: Complex) -> None:
    data[train.reverse] = data[train.reverse, :, ::-1]
    head["sample_time_us"] = 0
    head["acquisition_time_stamp"] = _START_TICK
    head["flags"][: train.navigators] |= np.uint64(Flag.PHASE_CORRECTION)
    head["flags"][0] |= np.uint64(Flag.FIRST_IN_SLICE)
    head["idx"]["kspace_encode_step_1"][: train.navigators] = len(covered(protocol)) // 2


_STYLES = {"plain": _plain, "siemens-epi": _siemens, "siemens-default": _siemens, "ge": _ge}


def _trajectory(protocol: Protocol, train: Train) -> Real:
    rows, columns = protocol.matrix
    steps = np.zeros((len(train.ky), Gradient.of(protocol).samples, 3))
    steps[..., 0] = np.outer(np.where(train.reverse, -1, 1), Gradient.of(protocol).k())
    steps[..., 1] = train.ky[:, None]
    matrix = np.array([columns, protocol.rows, 1])
    fov_m = np.array([columns, rows * protocol.encoded_fov, 1]) * protocol.pixel_mm / 1000
    per_step = {
        "steps": np.ones(3),
        "normalised": 1 / matrix,
        "radians": 2 * np.pi / matrix,
        "1/m": 1 / fov_m,
        "rad/m": 2 * np.pi / fov_m,
    }[protocol.readout.unit]
    return np.ascontiguousarray((steps * per_step)[..., : protocol.readout.dimensions], np.float32)
