"""Why a layer has learned nothing, and what would help."""

from deepadmm.estimators.dictionary.learner import Learner


def idle_layer(learner: Learner) -> str | None:
    """The message for the first layer whose codes have all been zero, if there is one."""
    for index, (atoms, alpha) in enumerate(zip(learner.layers, learner.thresholds, strict=True)):
        if atoms.was_used:
            continue
        if atoms.layer.threshold is None:
            remedy = "That threshold was taken from the data. Give a lower one."
        else:
            remedy = "The threshold is in the signals' units: lower it, or leave it to the data."
        if learner.plan.positive_code and learner.plan.positive_dict and not index:
            remedy += (
                " Non-negative atoms and codes cannot explain negative signals at any threshold."
            )
        where = f" in layer {index + 1}" if len(learner.layers) > 1 else ""
        return (
            f"nothing was learned{where}: at a threshold of {alpha:.3g}, every code is zero. "
            + remedy
        )
    return None
