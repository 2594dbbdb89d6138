"""`rifle-cvx pool`."""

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


@click.command()
@flags.data_files
@click.option("--formula", "-f", required=True, metavar="FORMULA", help="The analysis, as in 'y ~ a * b'.")
@click.option("--family", type=click.Choice(["gaussian", *_FAMILIES]), default="gaussian", help="For a GLM.")
@flags.weights
@flags.groups
@click.option("--test", "tests", multiple=True, metavar="HYPOTHESES", help="A joint test, as in 'b = 0, a:b = 0'.")
@click.option("--compare", multiple=True, metavar="FORMULA", help="Test against a nested model.")
@click.option("--use-t", is_flag=True, help="Give a GLM its residual degrees of freedom, as mice does.")
@click.option(
    "--alpha", type=click.FloatRange(0, 1, min_open=True, max_open=True), default=0.05, help="0.05 gives 95% intervals."
)
@click.option("--imputation", default=".imp", metavar="COLUMN", help="What numbers the tables.  [default: .imp]")
@flags.as_json
@flags.reading
def pool(
    data: tuple[str, ...], formula: str, tests: tuple[str, ...], compare: tuple[str, ...], alpha: float, **options: Any
) -> None:
    """Fit a formula to each imputed table in DATA, and print the pooled estimates.

    DATA is stacked, as from `impute -m` or mice's complete(imp, "long"). Table 0 is the original, and is left out.
    """
    from statsmodels.genmod import families

    from rifle_cvx.cli import inputs
    from rifle_cvx.cli.stacked import unstacked
    from rifle_cvx.inference import pooling
    from rifle_cvx.inference.analysis import Analysis
    from rifle_cvx.io.tables.options import find_column

    table = inputs.open_table(data, **flags.take_reading(options))
    tables = unstacked(table.for_models(table.to_frame()).drop(columns=table.ignored), options["imputation"])
    names = list(tables[0].columns)
    design: dict[str, Any] = {
        name: options[name] and find_column(options[name], names, f"--{name}") for name in ("weights", "groups")
    }
    if options["family"] in _FAMILIES:
        family, link = _FAMILIES[options["family"]]
        design["family"] = getattr(families, family)(getattr(families.links, link)())

    def pooled(text: str) -> "Pooled":
        analysis = Analysis(formula=text, use_t=options["use_t"] or None, models_last=True, **design)
        return pooling.pool(analysis, tables)

    found = pooled(formula)
    joint = {text: found.wald_test(text) for text in tests}
    joint |= {f"Against {text}": found.compare(pooled(text)) for text in compare}
    inputs.report(table)
    if options["as_json"]:
        print_json(document(found, joint, alpha))
    else:
        click.echo("\n\n".join([found.summary(alpha), *(f"{printable(text)}\n{each}" for text, each in joint.items())]))


def document(pooled: "Pooled", joint: "dict[str, WaldTest]", alpha: float) -> dict[str, object]:
    table = pooled.table(alpha).set_axis(["estimate", "std_error", "t", "pvalue", "low", "high"], axis=1)
    parts = ("statistic", "df_num", "df_denom", "pvalue", "df_rule")
    return {
        "formula": pooled.model,
        "outcome": pooled.facts.get("Outcome"),
        "m": pooled.m,
        "advised_m": pooled.advised_m(),
        "alpha": alpha,
        "terms": table.assign(df=pooled.df, fmi=pooled.missing_information).to_dict("index"),
        "tests": {text: {part: getattr(each, part) for part in parts} for text, each in joint.items()},
    }
