import pytest
from matplotlib.figure import Figure
from PIL import Image

from deepadmm.reports.figures import plain, save_figure


@pytest.mark.filterwarnings("error")
def test_user_text_is_drawn_as_typed(tmp_path):
    figure = Figure(figsize=(2, 1))
    axes = figure.subplots()
    axes.set_axis_off()
    for name in [r"$\nosuchcommand$", "_private", "身長"]:
        axes.plot([0, 1], label=plain(name))
    assert len(axes.legend().get_texts()) == 3
    save_figure(tmp_path / "plot.PNG", figure)
    with Image.open(tmp_path / "plot.PNG") as image:
        assert (image.format, image.size) == ("PNG", (300, 150))


def test_unknown_suffix(tmp_path):
    with pytest.raises(ValueError, match=r"plot\.csv"):
        save_figure(tmp_path / "plot.csv", Figure())
