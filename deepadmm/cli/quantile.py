"""``deepadmm quantile``: which predictors move which response, over a region of quantiles."""

from argparse import ArgumentParser, Namespace

from deepadmm.cli.table_arguments import (
    add_iteration_limit,
    add_table_arguments,
    output_paths,
    read_regression,
)

_SETTINGS = ("quantiles", "penalty", "alpha_rank", "alpha_group", "criterion", "cv", "max_iter")


def add_arguments(parser: ArgumentParser) -> None:
    add_table_arguments(parser)
    parser.add_argument(
        "--quantiles",
        type=float,
        nargs="+",
        metavar="TAU",
        help="the levels to fit (default: nine from 0.4 to 0.6)",
    )
    parser.add_argument("--penalty", choices=["scad", "adaptive", "plain"], help="default: scad")
    for name, part in (("rank", "shared factors"), ("group", "sparse effects")):
        parser.add_argument(
            f"--alpha-{name}",
            type=float,
            metavar="ALPHA",
            help=f"the penalty on the {part}, for standardised columns; inf: none of them "
            "(default: tuned)",
        )
    parser.add_argument(
        "--criterion",
        choices=["cv", "bic"],
        help="tune by cross-validation (default) or by an information criterion",
    )
    parser.add_argument("--cv", type=int, metavar="FOLDS", help="default: 5")
    add_iteration_limit(parser, 5000)


def run(arguments: Namespace) -> int:
    effects_path, low_rank_path, curves_path, tuning_path = output_paths(
        arguments, "effects.csv", "low_rank.csv", "curves.png", "tuning.png"
    )
    X, Y = read_regression(arguments)

    from deepadmm.estimators import RegionalQuantileRegressor
    from deepadmm.io.tables.frames import write_table
    from deepadmm.reports import quantile as report
    from deepadmm.reports.figures import save_figure

    given = {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    model = RegionalQuantileRegressor(standardize=True, **given).fit(X, Y)

    effects = report.effects_table(model, X, Y)
    write_table(effects_path, effects)
    write_table(low_rank_path, report.low_rank_table(model, X, Y), index=True)
    save_figure(curves_path, report.curves_figure(effects, model.quantiles_))
    save_figure(tuning_path, report.tuning_figure(model))
    print(
        f"Rank {model.rank_}, and {len(effects)} of {model.support_.size} effects selected "
        f"(alpha_rank {model.alpha_rank_:.4g}, alpha_group {model.alpha_group_:.4g})."
    )
    print(f"Wrote the tables and plots to {arguments.output}")
    return 0
