import io

import pytest

from covreg_jax.plot import style

pytestmark = pytest.mark.filterwarnings("error")


def drawn(label):
    figure, [axes] = style.panels(1, 1, (2, 2))
    style.name_ticks(axes, [0, 1], [label, "b"])
    axes.set_ylabel(label)
    style.finish(figure, label).savefig(io.BytesIO(), format="png", dpi=30)
    return {figure.get_suptitle(), axes.get_ylabel(), axes.get_xticklabels()[0].get_text()}


def test_a_character_that_no_font_has_gets_a_warning():
    with pytest.warns(UserWarning, match="Glyph 888 .* missing from font"):
        drawn("ö\u0378")  # Unicode has not assigned it.


def test_another_font_draws_what_the_usual_one_lacks():
    assert drawn("ö\u2a0f\U0001d49c") == {"ö\u2a0f\U0001d49c"}  # matplotlib's STIX has them.
