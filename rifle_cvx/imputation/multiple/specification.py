"""The specification of the chained equations: each variable's steps, the visit sequence, and notes on both.

The covariates that use SMC-FCS are visited first. Their draws ignore the outcome in the rows that lack it, so the
outcome is imputed next, to agree with them. The other variables follow.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from tqdm.auto import tqdm

from rifle_cvx._utils.checks import Mask, name_list
from rifle_cvx.imputation.multiple.chained_equations import ChainedEquations
from rifle_cvx.imputation.multiple.data import ImputationData
from rifle_cvx.imputation.multiple.models.conditional import ConditionalModel
from rifle_cvx.imputation.multiple.models.features import ProductTerm, SplineTerm
from rifle_cvx.imputation.multiple.selection import ModelSelector
from rifle_cvx.imputation.multiple.smcfcs.formula import AnalysisFormula
from rifle_cvx.imputation.multiple.smcfcs.substantive_model import SubstantiveModel, on_formula_scale
from rifle_cvx.imputation.multiple.steps import ImputationStep
from rifle_cvx.imputation.multiple.variables import ImputationVariable


class ImputationSpecification(NamedTuple):
    """The chained equations, `notes` on what was chosen, and `cautions` that deserve a warning."""

    equations: ChainedEquations
    notes: list[str]
    cautions: list[str]


def specify(
    selector: ModelSelector, formula: AnalysisFormula | None, shifted_terms: Collection[int], *, progress: bool = False
) -> ImputationSpecification:
    """Choose the steps of every incomplete variable, and put them in order.

    `shifted_terms` are the numbers that have a delta adjustment.
    """
    data = selector.data
    substantive = SubstantiveModel.from_formula(selector, formula) if formula else SubstantiveModel.detect(selector)
    steps_of = {}
    for variable in tqdm(data.variables, disable=not progress, desc="Choosing models", unit="column"):
        if variable.is_missing.any():
            steps_of[variable] = list(_steps(selector, variable, substantive, formula, shifted_terms))

    covariates = [variable for variable, steps in steps_of.items() if any(step.is_smcfcs for step in steps)]
    outcome = None if substantive is None else substantive.regression.variable
    # False sorts first, which gives the covariates, the outcome, and then the rest in their own order.
    visit_sequence = sorted(steps_of, key=lambda variable: (variable not in covariates, variable is not outcome))
    visit_sequence = data.constraints.order_after_filters(visit_sequence)
    steps = tuple(step for variable in visit_sequence for step in steps_of[variable])
    outcome_model = substantive.regression if substantive is not None and covariates else None
    return ImputationSpecification(
        equations=ChainedEquations(steps, outcome_model, data.constraints),
        notes=_notes(data, [step.model for step in steps], substantive, covariates),
        cautions=_cautions(selector, substantive),
    )


def _steps(
    selector: ModelSelector,
    variable: ImputationVariable,
    substantive: SubstantiveModel | None,
    formula: AnalysisFormula | None,
    shifted_terms: Collection[int],
) -> Iterator[ImputationStep]:
    """Yield a variable's steps: one, unless equality rules or skip patterns split its rows into groups."""
    constraints = selector.data.constraints
    is_categorical = formula is not None and variable.first_term in formula.categorical_terms
    for move in constraints.moves(variable, selector.data.clusters, shifted_terms):
        for stratum in constraints.strata(variable, move.rows):
            excluded = {*stratum.excluded_terms, *move.linked_terms}
            fitting_rows = stratum.fitting_rows
            is_smcfcs = False
            if substantive is None:
                model = selector.with_nonlinear_terms(selector.linear_model(variable, excluded, fitting_rows))
            elif variable is substantive.regression.variable and not move.linked_terms and fitting_rows is None:
                # The outcome is imputed from the substantive model itself, unless a constraint alters its model.
                model = substantive.regression
            elif _needs_smcfcs(variable, substantive, move.linked_terms):
                is_smcfcs = True
                model = _covariate_model(selector, variable, excluded, fitting_rows, substantive, formula)
            else:
                model = _auxiliary_model(selector, variable, excluded, fitting_rows, substantive)
            yield ImputationStep(
                model=model,
                method=selector.method(model, is_categorical),
                rows=stratum.rows,
                is_smcfcs=is_smcfcs,
                linked_terms=move.linked_terms,
                constraints=constraints.likelihoods(variable, move.linked_terms),
            )


def _needs_smcfcs(
    variable: ImputationVariable, substantive: SubstantiveModel, linked_terms: Mapping[int, float]
) -> bool:
    """Say whether the variable is a covariate that SMC-FCS should draw.

    That excludes a cluster-level variable, and one that an equality rule links to the outcome.
    """
    if variable.is_cluster_level or substantive.regression.variable.first_term in linked_terms:
        return False
    return not substantive.smcfcs_terms.isdisjoint(variable.terms.tolist())


def _covariate_model(
    selector: ModelSelector,
    variable: ImputationVariable,
    excluded: Collection[int],
    fitting_rows: Mask | None,
    substantive: SubstantiveModel,
    formula: AnalysisFormula | None,
) -> ConditionalModel:
    """Build the covariate model p(x_j | x_-j) of SMC-FCS, which leaves out the outcome and the derived terms."""
    excluded = {*excluded, substantive.regression.variable.first_term, *substantive.derived_terms}
    model = selector.linear_model(variable, excluded, fitting_rows, fit_to_imputed=True)
    # Prefer the scale on which the formula uses the covariate. If it offers none, try a logarithm.
    model = on_formula_scale(model, formula, selector.pilot) or selector.on_log_scale_if_better(model)
    return selector.with_nonlinear_terms(model)


def _auxiliary_model(
    selector: ModelSelector,
    variable: ImputationVariable,
    excluded: Collection[int],
    fitting_rows: Mask | None,
    substantive: SubstantiveModel,
) -> ConditionalModel:
    """Build an ordinary imputation model, with those of the substantive model's nonlinear terms that it may use."""
    barred = {*excluded, *variable.terms.tolist()}
    required = [feature for feature in substantive.regression.nonlinear_features if feature.terms.isdisjoint(barred)]
    return selector.with_nonlinear_terms(selector.linear_model(variable, excluded, fitting_rows), required)


def _notes(
    data: ImputationData,
    models: Sequence[ConditionalModel],
    substantive: SubstantiveModel | None,
    covariates: Sequence[ImputationVariable],
) -> list[str]:
    """Report the use of SMC-FCS, and the nonlinear terms and heteroscedasticity that were selected."""
    term_names = data.encoding.terms
    notes = []

    def add_note(label: str, names: Sequence[str]) -> None:
        if names:
            notes.append(f"{label}: {name_list(list(dict.fromkeys(names)))}.")

    if substantive is not None and covariates:
        models = [*models, substantive.regression]
        add_note(
            f"Imputed by SMC-FCS, to agree with the regression of {substantive.regression.variable.name!r}",
            [variable.name for variable in covariates],
        )
        add_note(
            "Kept out of that regression, since the formula determines them",
            [term_names[term] for term in substantive.derived_terms],
        )
    nonlinear = {}
    for model in models:
        selected = [feature for feature in model.features if isinstance(feature, ProductTerm | SplineTerm)]
        if selected:
            descriptions = dict.fromkeys(feature.describe(term_names) for feature in selected)
            nonlinear[model.variable.name] = f"{model.variable.name} ({', '.join(descriptions)})"
    add_note("Nonlinear terms were found for", list(nonlinear.values()))
    add_note("Heteroscedasticity was found for", [model.variable.name for model in models if model.scale_features])
    if nonlinear and substantive is None:
        notes.append(
            "If the analysis has interactions or nonlinear terms in incomplete columns, give its formula as model=."
        )
    return notes


def _cautions(selector: ModelSelector, substantive: SubstantiveModel | None) -> list[str]:
    """Report the choices that may bias an analysis."""
    data = selector.data
    cautions = []
    if selector.short_of_rows:
        cautions.append(
            f"There are too few values for {data.encoding.active.sum()} terms in "
            f"{name_list(list(dict.fromkeys(selector.short_of_rows)))}, so their relations were shrunk to the "
            "strongest. Pooled effects may be too small; impute fewer columns."
        )
    if substantive is None:
        return cautions
    nonlinear_terms = {term for feature in substantive.regression.nonlinear_features for term in feature.terms}
    diluted = [
        variable.name
        for variable in data.variables
        if variable.is_cluster_level and variable.is_missing.any() and variable.first_term in nonlinear_terms
    ]
    if diluted:
        cautions.append(
            f"{name_list(diluted)} is drawn once for a cluster, without the outcome's likelihood, so its interactions "
            "and nonlinear terms will be diluted by about the share of the clusters that lack it."
        )
    return cautions
