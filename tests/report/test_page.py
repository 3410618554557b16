import re

import pytest
from matplotlib.figure import Figure

import ttsa_rl
from support import Scalar

NAME = r"_<script>alert(1)</script> $\notlatex$ [bold]"


@pytest.fixture(scope="module")
def result():
    return ttsa_rl.verify(type(NAME, (Scalar,), {})(), steps=2000, replicas=100)


def test_the_page_is_self_contained_and_names_stay_text(result, tmp_path):
    page = ttsa_rl.write_report(result, tmp_path).read_text(encoding="utf-8")
    assert "<script" not in page + result._repr_html_() and "&lt;script&gt;" in page
    assert {source[:22] for source in re.findall(r'src="(.*?)"', page)} == {
        "data:image/png;base64,"
    }
    assert {"errors", "cloud", "quantiles", "blocks"} <= {
        f.stem for f in tmp_path.glob("figures/*.pdf")
    }


def test_a_plot_draws_the_results_numbers_on_the_given_axes(result):
    ax = Figure().subplots()
    assert ttsa_rl.plot(result, "errors", ax=ax, theorem="theorem2") is ax
    assert ax.lines[0].get_ydata()[-1] == result.curves["theorem2"]["theta"]["measured"][-1]
    with pytest.raises(ttsa_rl.InputError, match="Did you mean 'cloud'"):
        ttsa_rl.plot(result, "clouds")


def test_a_label_is_not_typeset(result):
    ax = ttsa_rl.plot(ttsa_rl.Comparison({NAME: result}), ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert "notlatex" in ax.get_legend().get_texts()[0].get_text()
