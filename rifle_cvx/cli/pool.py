"""`rifle-cvx pool`: fit an analysis to each imputed data set, and combine the estimates by Rubin's rules."""

from typing import TYPE_CHECKING, Any

import click

from rifle_cvx._utils.text import printable
from rifle_cvx.cli import flags
from rifle_cvx.cli.console import print_json

if TYPE_CHECKING:
    from rifle_cvx.inference.pooling import Pooled
    from rifle_cvx.inference.wald import WaldTest

# statsmodels' names for the family and its link.
_FAMILIES = {
    "binomial": ("Binomial", "Logit"),
    "probit": ("Binomial", "Probit"),
    "poisson": ("Poisson", "Log"),
    "gamma": ("Gamma", "Log"),
}
_TEST_FIELDS = ("statistic", "df_num", "df_denom", "pvalue", "df_rule")


@click.command()
@flags.data_files
@click.option("--formula", "-f", required=True, metavar="FORMULA", help="The analysis, as in 'y ~ a * b'.")
@click.option("--family", type=click.Choice(["gaussian", *_FAMILIES]), default="gaussian", help="The family of a GLM.")
@flags.weights
@flags.groups
@click.option("--test", "tests", multiple=True, metavar="HYPOTHESES", help="A joint Wald test, as in 'b = 0, a:b = 0'.")
@click.option("--compare", multiple=True, metavar="FORMULA", help="Test against a nested model.")
@click.option("--use-t", is_flag=True, help="Give a GLM its residual degrees of freedom, as mice does.")
@click.option(
    "--alpha", type=click.FloatRange(0, 1, min_open=True, max_open=True), default=0.05, help="0.05 gives 95% intervals."
)
@click.option(
    "--imputation", default=".imp", metavar="COLUMN", help="The column that numbers the data sets.  [default: .imp]"
)
@flags.as_json
@flags.reading
def pool(
    data: tuple[str, ...], formula: str, tests: tuple[str, ...], compare: tuple[str, ...], alpha: float, **options: Any
) -> None:
    """Fit a formula to each imputed data set in DATA, and pool by Rubin's rules.

    DATA is stacked, as from `impute -m` or mice's complete(imp, "long"). Data set 0 is the original, and is left out.
    """
    from rifle_cvx.cli import inputs
    from rifle_cvx.cli.stacked import unstack_imputations
    from rifle_cvx.inference import pooling
    from rifle_cvx.inference.analysis import AnalysisModel

    table = inputs.open_table(data, **flags.pop_reading_options(options))
    frame = table.for_models(table.to_frame()).drop(columns=table.ignored)
    data_sets = unstack_imputations(frame, options["imputation"])
    arguments = _analysis_arguments(options, list(data_sets[0].columns))

    def fit_and_pool(model_formula: str) -> "Pooled":
        analysis = AnalysisModel(
            formula=model_formula, use_t=options["use_t"] or None, last_level_is_event=True, **arguments
        )
        return pooling.pool(analysis, data_sets)

    pooled = fit_and_pool(formula)
    joint_tests = {hypotheses: pooled.wald_test(hypotheses) for hypotheses in tests}
    for nested_formula in compare:
        joint_tests[f"Against {nested_formula}"] = pooled.compare(fit_and_pool(nested_formula))
    inputs.print_notes(table)
    if options["as_json"]:
        print_json(pooled_document(pooled, joint_tests, alpha))
    else:
        sections: list[str] = [pooled.summary(alpha)]
        sections += [f"{printable(title)}\n{test}" for title, test in joint_tests.items()]
        click.echo("\n\n".join(sections))


def _analysis_arguments(options: dict[str, Any], column_names: list[str]) -> dict[str, Any]:
    """Return the columns of weights and of clusters, and statsmodels' family unless the model is Gaussian."""
    from statsmodels.genmod import families

    from rifle_cvx.io.tables.options import find_column

    arguments = {}
    for role in ("weights", "groups"):
        column = options[role]
        arguments[role] = find_column(column, column_names, f"--{role}") if column else column
    if options["family"] in _FAMILIES:
        family_name, link_name = _FAMILIES[options["family"]]
        link = getattr(families.links, link_name)()
        arguments["family"] = getattr(families, family_name)(link)
    return arguments


def pooled_document(pooled: "Pooled", joint: "dict[str, WaldTest]", alpha: float) -> dict[str, object]:
    """Describe the pooled estimates and the `joint` tests for --json. "fmi" is the fraction of missing information."""
    table = pooled.table(alpha).set_axis(["estimate", "std_error", "t", "pvalue", "low", "high"], axis=1)
    return {
        "formula": pooled.model,
        "outcome": pooled.facts.get("Outcome"),
        "m": pooled.m,
        "advised_m": pooled.advised_m(),
        "alpha": alpha,
        "terms": table.assign(df=pooled.df, fmi=pooled.missing_information).to_dict("index"),
        "tests": {title: {field: getattr(test, field) for field in _TEST_FIELDS} for title, test in joint.items()},
    }
