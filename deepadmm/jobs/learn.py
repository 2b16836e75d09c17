"""From a file or a folder of signals to a saved network, and a figure of its atoms."""

from pathlib import Path

from deepadmm.data.stream import SignalFiles
from deepadmm.estimators import DictionaryLearning
from deepadmm.estimators.dictionary.inputs import boolean_mask
from deepadmm.estimators.dictionary.signals import Chunks
from deepadmm.io.arrays import map_array
from deepadmm.io.atomic import check_output
from deepadmm.io.models.saved import save
from deepadmm.reports.figures import check_figure_name, save_figure


def learn(
    files: SignalFiles,
    estimator: DictionaryLearning,
    output: Path,
    figure: Path,
    *,
    mask: Path | None,
    force: bool,
) -> None:
    """Fit ``estimator``. Whatever could stop a result from being written is checked first."""
    check_figure_name(figure)
    if figure.resolve() == output.resolve():
        raise ValueError(f"{output} would hold both the model and its figure; end it .safetensors")
    for path in (output, figure):
        if path.is_dir():
            raise ValueError(f"{path} is a folder; name a file to write")
        check_output(path, inputs=[*files.paths, *filter(None, [mask])], force=force)
    chunks = Chunks(files)
    if mask is not None:
        known = map_array(mask)
        fitted = {shape: boolean_mask(known, shape) for shape in set(chunks.shapes)}
        chunks.masks = [fitted[shape] for shape in chunks.shapes]
    estimator.fit(chunks)
    save(estimator.network_, output)
    save_figure(figure, estimator.plot())
