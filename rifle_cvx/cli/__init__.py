"""The `rifle-cvx` command. Each command loads its libraries only when it runs, so that --help is quick."""

import click

from rifle_cvx._utils.version import __version__
from rifle_cvx.cli.compare import compare
from rifle_cvx.cli.console import CommandGroup
from rifle_cvx.cli.demo import demo
from rifle_cvx.cli.diagnose import diagnose
from rifle_cvx.cli.fit import fit
from rifle_cvx.cli.impute import impute
from rifle_cvx.cli.pool import pool
from rifle_cvx.cli.predict import predict
from rifle_cvx.cli.verify import verify


@click.group(
    cls=CommandGroup,
    commands=[compare, demo, diagnose, fit, impute, pool, predict, verify],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__)
def main() -> None:
    """Learn from tables with missing values, with a certificate of optimality."""
