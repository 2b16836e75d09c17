"""``deepadmm quantile`` fits sparse effects of the predictors over a range of quantiles."""

from argparse import ArgumentParser, Namespace

from deepadmm.cli.table_arguments import add_iteration_limit, add_table_arguments, table_request

_SETTINGS = ("quantiles", "penalty", "alpha_rank", "alpha_group", "criterion", "cv", "max_iter")


def add_arguments(parser: ArgumentParser) -> None:
    add_table_arguments(parser)
    parser.add_argument(
        "--quantiles",
        type=float,
        nargs="+",
        metavar="TAU",
        help="the quantile levels to fit (default: nine from 0.4 to 0.6)",
    )
    parser.add_argument("--penalty", choices=["scad", "adaptive", "plain"], help="default: scad")
    for name, part in (("rank", "shared factors"), ("group", "sparse effects")):
        parser.add_argument(
            f"--alpha-{name}",
            type=float,
            metavar="ALPHA",
            help=f"the penalty's weight on the {part}, for standardised columns; inf removes them "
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
    from deepadmm.jobs.tables.quantile import fit_quantiles

    given = {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    model, effects, crossings = fit_quantiles(
        table_request(arguments), arguments.output, given, force=arguments.force, log=print
    )
    print(
        f"Rank {model.rank_}, and {model.support_.sum()} of {model.support_.size} effects selected "
        f"(alpha_rank {model.alpha_rank_:.4g}, alpha_group {model.alpha_group_:.4g})."
    )
    if model.rank_:
        print(f"With the shared factors, effects.csv has {len(effects)} total effects.")
    if len(crossings):
        print(
            f"The fitted quantiles cross for {len(crossings)} of {model.residuals_[0].size} "
            f"values, by up to {crossings.gap.max():.3g}. crossings.csv says where, "
            "and 'deepadmm predict --sort' puts them in order."
        )
    print(f"Wrote the tables, the plots and the model to {arguments.output}")
    return 0
