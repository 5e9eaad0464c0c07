"""Every plot suits a journal's column, and follows the user's style."""

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.text import Text
from numpy.testing import assert_allclose
from qiskit.quantum_info import Chi

import qiskit_mlfast as mlf
from qiskit_mlfast._plots.solids import _PHASE_COLOURS
from tests import oracle

pytestmark = pytest.mark.slow

PURE, STATE = oracle.noisy_state(3)
UNITARY, CHANNEL = oracle.noisy_gate(1)
COUNTS = oracle.simulate(STATE)
FITS = {
    "state": (mlf.fit(COUNTS), PURE),
    "gate": (mlf.fit(oracle.simulate(CHANNEL, inputs=1)), UNITARY),
}


def figure_of(subject, kind):
    if subject == "sweep":
        return mlf.fit_many({1: COUNTS, 2: COUNTS}, [(0,), (1,)]).plot(kind)
    if subject == "map":
        return mlf.fit_many(COUNTS, [(0, 1), (1, 2)]).plot(kind)
    fit, target = FITS[subject]
    return fit.plot(target, kind)


@pytest.mark.parametrize(
    ("subject", "kind"),
    [
        *(("state", kind) for kind in ("summary", "city", "bloch", "matrix")),
        *(("gate", kind) for kind in ("summary", "chi", "errors")),
        ("sweep", "purity"),
        ("map", "negativity"),
    ],
)
def test_it_is_legible_in_a_column_and_no_legend_covers_it(subject, kind):
    figure = figure_of(subject, kind)
    figure.draw_without_rendering()
    assert figure.get_figwidth() * 2.54 == pytest.approx(8.6)
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) > 6.9
    for axes in figure.axes:
        if legend := axes.get_legend():
            box = legend.get_window_extent()
            assert not box.overlaps(axes.bbox) and not box.overlaps(axes.title.get_window_extent())
            assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)


def test_a_style_sets_the_colours_the_fonts_and_the_width():
    style = {"axes.prop_cycle": mpl.cycler(color=["#123456", "k"]), "font.size": 14}
    with mpl.rc_context(style | {"figure.figsize": (7, 3)}):
        (axes,) = figure_of("state", "paulis").axes
    assert to_hex(axes.patches[0].get_facecolor()) == "#123456"
    assert axes.figure.get_figwidth() == 7 and axes.get_xticklabels()[0].get_fontsize() > 11


def test_chi_shows_its_target_on_the_scale_of_its_cells():
    for axes, part in zip(figure_of("gate", "chi").axes, (np.real, np.imag), strict=True):
        (discs,), wanted = axes.collections, part(Chi(UNITARY).data) / 2
        columns, rows = np.rint(discs.get_offsets()).astype(int).T
        assert len(rows) > 4
        assert_allclose(discs.get_facecolors(), axes.images[0].to_rgba(wanted[rows, columns]))


def test_the_colours_of_phases_are_cyclic():
    colours = _PHASE_COLOURS(np.linspace(0, 1, 256))
    assert np.abs(colours - np.roll(colours, 1, axis=0)).max() < 0.03


def test_two_figures_in_one_axes_get_a_legend():
    sweep = mlf.fit_many({1: COUNTS, 2: COUNTS})
    (axes,) = sweep.plot("fidelity", PURE).axes
    sweep.plot("purity", ax=axes)
    assert [text.get_text() for text in axes.get_legend().texts] == ["fidelity", "purity"]
