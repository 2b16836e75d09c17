"""Use the lasso to find which of ten measurements predict the progression of diabetes."""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.model_selection import GridSearchCV, train_test_split

from deepadmm.estimators import Lasso


def main(alphas=40):
    X, y = load_diabetes(return_X_y=True, as_frame=True)  # the columns are already standardised
    X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=1)

    path = Lasso().path(X_train, y_train, alphas=alphas)
    search = GridSearchCV(Lasso(), {"alpha": path.alphas}).fit(X_train, y_train)
    model = search.best_estimator_
    print("selected:", *X.columns[model.coef_ != 0])
    print(f"R² on the test rows: {model.score(X_test, y_test):.2f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    left.semilogx(path.alphas, path.coef, label=list(X.columns))
    left.set(title="coefficients", xlabel="alpha")
    left.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    right.semilogx(path.alphas, search.cv_results_["mean_test_score"])
    right.set(title="cross-validated R²", xlabel="alpha")
    for panel in (left, right):
        panel.axvline(model.alpha, color="black", linestyle=":")
    return figure


if __name__ == "__main__":
    main().savefig("sparse_regression.png")
