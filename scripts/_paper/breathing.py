"""Figure 4 again, with a subject who breathes."""

from matplotlib.figure import Figure

from _paper.bench import CALIBRATED, DEFAULT, DRIFTING, FROM_ZERO, PAGE, Finding, Scan, Size
from epitracr.quality.stability import Squares, weisskoff

_SWINGS_HZ = (1.45, 4.0)
"""At 7 T, at the top and at the base of the brain (Van de Moortele and others, MRM 47:888). Taken as peak to peak."""
_PAPER = {CALIBRATED: "lower", PAGE: "lower", FROM_ZERO: "much higher", DEFAULT: ""}


def breathing(size: Size) -> Finding:
    figure, radii = Figure(figsize=(9, 3.2), layout="constrained"), {method: list[str]() for method in _PAPER}
    for axes, swing in zip(figure.subplots(1, len(_SWINGS_HZ), sharey=True), _SWINGS_HZ, strict=True):
        scan = Scan(size, shots=2, repetitions=size.repetitions, errors=DRIFTING, breathing_hz=swing / 2)
        squares = Squares.inside(scan.truth.mask[0])
        widths = range(1, squares.width + 1)
        for method in _PAPER:
            stability = weisskoff(scan.corrected(method).images, squares)
            axes.loglog(widths, stability.fluctuation, label=method)
            radii[method].append(f"{stability.radius:.1f}")
        axes.set(title=f"Breathing of {swing:g} Hz", xlabel="Width of the region, pixels", ylabel="Fluctuation, %")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(_PAPER))
    rows = [
        (f"Breathing, {method}: radius of decorrelation", _PAPER[method], f"{' and '.join(found)} pixels")
        for method, found in radii.items()
    ]
    return Finding(figure, rows)
