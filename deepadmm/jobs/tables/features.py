"""From columns of numbers and labels, with gaps, to a matrix: the same way for every table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder

from deepadmm.io.errors import listing
from deepadmm.io.models.table_model import Categories, Numbers, Variable
from deepadmm.jobs.tables.selection import is_gap


def learn_variable(name: str, values: np.ndarray, *, unit: str, baseline: bool) -> Variable:
    """What a model must remember of a column.

    With ``baseline``, the commonest level gets no indicator. Of two levels, the first never does.
    """
    if values.dtype != object:
        return Numbers(name, float(np.nanmedian(values)), unit)
    imputer = SimpleImputer(missing_values=None, strategy="most_frequent")
    commonest = imputer.fit(values[:, None]).statistics_[0]
    levels = sorted(set(values) - {None})
    reference = levels[0] if len(levels) == 2 else commonest if baseline else None
    return Categories(name, commonest, levels, reference)


def feature_matrix(variables: Sequence[Variable], columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A named column for each feature, with every gap filled."""
    blocks = [_encoded(variable, columns[variable.name]) for variable in variables]
    names = pd.Index([feature for variable in variables for feature in variable.features])
    if names.has_duplicates:
        raise ValueError(
            f"a column has the name of an indicator, {listing(names[names.duplicated()])}"
        )
    return pd.DataFrame(np.hstack(blocks), columns=names)


def _encoded(variable: Variable, values: np.ndarray) -> np.ndarray:
    filled = np.where(is_gap(values), variable.fill, values)[:, None]
    if isinstance(variable, Numbers):
        return filled
    reference = None if variable.reference is None else [variable.reference]
    encoder = OneHotEncoder(categories=[variable.levels], drop=reference, sparse_output=False)
    return np.asarray(encoder.fit_transform(filled))
