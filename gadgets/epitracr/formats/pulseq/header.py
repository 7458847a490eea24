"""The encoding and timing of an MRD header, from a sequence."""

from typing import NamedTuple

import numpy as np

from epitracr.data.arrays import Index
from epitracr.formats.mrd.header_writer import Tree, header_bytes, limit_tree, multiband_tree, sections, space_tree
from epitracr.formats.mrd.xml import parse_xml
from epitracr.formats.pulseq import grid, roles
from epitracr.formats.pulseq.plan import Plan

_LATER_SECTIONS = ("userparameters", "waveforminformation")
"""Those that the schema puts after the timing."""


class Matrix(NamedTuple):
    """Of the encoded space."""

    columns: int
    rows: int
    centre: int
    """The line counter at the centre of k-space."""


def find_matrix(plan: Plan) -> Matrix:
    image = plan.images[0][0]
    columns, steps = grid.count_columns(plan.kx(image[:1])[0]), plan.steps[image]
    rows = grid.count_rows(steps, roles.stride_of(steps), round(columns * plan.encoded_m / plan.fov_m[0]))
    return Matrix(columns, rows, max(min(rows // 2, rows - 1 - int(steps.max())), -int(steps.min())))


def header_xml(xml: bytes, plan: Plan, matrix: Matrix, passes: int) -> bytes:
    """Replace what the scanner's protocol cannot know. It played the sequence `passes` times."""
    encodings = [_epi(plan, matrix, passes), *([_cartesian(plan, matrix)] if plan.cartesian.any() else [])]
    own: Tree = {"encoding": encodings, "sequenceParameters": _timing(plan)}
    kept = [part for part in parse_xml(xml, "the scan's header") if part.tag.lower() not in map(str.lower, own)]
    return header_bytes(sorted([*kept, *sections(own)], key=lambda part: part.tag.lower() in _LATER_SECTIONS))


def _spaces(plan: Plan, matrix: Matrix, columns: int, oversampling: float) -> Tree:
    width, height = 1000 * plan.fov_m
    shown, thickness = round(matrix.rows * plan.fov_m[1] / plan.encoded_m), _thickness_mm(plan)
    return {
        "encodedSpace": space_tree((columns, matrix.rows, 1), (width * oversampling, 1000 * plan.encoded_m, thickness)),
        "reconSpace": space_tree((matrix.columns, shown, 1), (width, height, thickness)),
    }


def _thickness_mm(plan: Plan) -> float:
    """The third number of FOV is a slice's in some sequences, and the stack's in others."""
    definitions, pulse = (
        plan.playout.definitions,
        plan.playout.excitations[plan.playout.excitation[plan.images[0][0][0]]],
    )
    if isinstance(stated := definitions.get("SliceThickness"), float) and stated > 0:
        return 1000 * stated
    fov = definitions.get("FOV")
    depth = 1000 * float(fov[plan.axes[2]]) if isinstance(fov, np.ndarray) and len(fov) == 3 else 0.0
    fits = abs(depth / pulse.thickness_mm - 1) < 0.25 if pulse.thickness_mm else not np.ptp(plan.offset_mm)
    return depth if fits else pulse.thickness_mm


def _limit(values: Index, centre: int = 0) -> Tree:
    return limit_tree(int(np.ptp(values)) + 1, centre, int(values.min()))


def _epi(plan: Plan, matrix: Matrix, passes: int) -> Tree:
    image = plan.images[0][0]
    firsts = [one[0] for series in plan.images for one in series]
    counted = {
        name: plan.counters[name][firsts] for name in ("average", "slice", "contrast", "phase", "repetition", "set")
    }
    limits = {name: _limit(values) for name, values in counted.items()}
    limits["repetition"] = limit_tree(passes * plan.repetitions, 0, int(counted["repetition"].min()))
    offsets = plan.playout.excitations[plan.playout.excitation[image[0]]].offsets_mm
    if len(offsets) > 1:
        limits["slice"] = limit_tree(len(offsets) * len(set(counted["slice"].tolist())))
    return _spaces(plan, matrix, matrix.columns, 1) | {
        "encodingLimits": {"kspace_encoding_step_1": _limit(plan.steps[image] + matrix.centre, matrix.centre)} | limits,
        "trajectory": "epi",
        "parallelImaging": {
            "accelerationFactor": {
                "kspace_encoding_step_1": roles.stride_of(plan.steps[image]),
                "kspace_encoding_step_2": 1,
            },
            "multiband": multiband_tree(len(offsets), offsets[1] - offsets[0]) if len(offsets) > 1 else None,
        },
    }


def _cartesian(plan: Plan, matrix: Matrix) -> Tree:
    (kx,) = plan.kx(np.flatnonzero(plan.cartesian)[:1])
    steps = np.abs(np.diff(kx))
    if np.ptp(steps) > 0.01 * steps.mean():
        raise plan.playout.refusal("its gradient-echo reference is sampled on the ramps")
    return _spaces(plan, matrix, len(kx), 1 / float(steps.mean())) | {
        "encodingLimits": {"kspace_encoding_step_1": _limit(plan.steps[plan.cartesian] + matrix.centre, matrix.centre)},
        "trajectory": "cartesian",
    }


def _timing(plan: Plan) -> Tree:
    playout, image = plan.playout, plan.images[0][0]
    echo_ms = {}
    for series in plan.images:
        centre = series[0][np.abs(plan.steps[series[0]]).argmin()]
        if (contrast := int(plan.counters["contrast"][centre])) not in echo_ms:
            (kx,), times = plan.kx(np.array([centre])), playout.windows[playout.window[centre]].times
            crossing = np.interp(0, np.sort(kx), times[np.argsort(kx)])
            echo_ms[contrast] = round(1000 * (playout.time[centre] + crossing - playout.excited[centre]), 3)
    same_shot = np.diff(playout.shot[image]) == 0
    return {
        "TR": _tr_ms(plan) if playout.fixed_timing else None,
        "TE": [echo_ms[contrast] for contrast in sorted(echo_ms)] if playout.fixed_timing else None,
        "flipAngle_deg": round(playout.excitations[playout.excitation[image[0]]].flip_deg),
        "echo_spacing": round(1000 * float(np.median(np.diff(playout.time[image])[same_shot])), 5),
    }


def _tr_ms(plan: Plan) -> float | None:
    """Return the mean time from one excitation of a slice to the next, or else what the sequence states."""
    playout, slices = plan.playout, plan.counters["slice"]
    own = [image for series in plan.images for image in series if slices[image[0]] == slices[plan.images[0][0][0]]]
    starts = np.unique(playout.excited[[image[0] for image in own]])
    shots = np.unique(playout.excited[own[0]])
    stated = playout.definitions.get("TR")
    if len(starts) > 1:
        return round(1000 * float(np.median(np.diff(starts))) / len(shots), 4)
    seconds = np.diff(shots).mean() if len(shots) > 1 else stated if isinstance(stated, float) else 0.0
    return round(1000 * float(seconds), 4) or None
