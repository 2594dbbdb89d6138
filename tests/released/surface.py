"""What programs may rely on, and the answers that they get. `python -m tests.released.surface` records both.

Record again only to add names, or when a result is changed on purpose.
"""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from rifle_cvx.cli import main

NAMES, ANSWERS = (Path(__file__).with_name(name) for name in ("names.json", "answers.json"))


def arguments(function):
    found = inspect.signature(function).parameters.values()
    plain = (str, int, float, tuple, type(None))
    return [
        ("" if each.kind == each.KEYWORD_ONLY else f"{place}:")
        + each.name
        + ("" if each.default is each.empty else f"={each.default!r}" if isinstance(each.default, plain) else "=")
        for place, each in enumerate(found)
    ]


def members(name, thing):
    """A class's methods with their arguments, and an object's attributes too."""
    kind = thing if inspect.isclass(thing) else type(thing)
    homes = {each: base.__module__ for base in reversed(kind.__mro__) for each in vars(base)}
    public = [each for each in dir(thing) if not each.startswith("_") and not each.endswith("_request")]
    own = [each for each in public if "rifle_cvx" in homes.get(each, "rifle_cvx")]
    methods = [each for each in own if inspect.isfunction(inspect.getattr_static(kind, each, None))]
    return {f"{name}.*": own} | {f"{name}.{each}": arguments(getattr(kind, each)) for each in methods}


def names():
    found = {}
    for prefix, module in (("rc", rc), ("diagnostics", dx), ("reference", rc.reference)):
        for name in module.__all__:
            thing = getattr(module, name)
            is_plain_error = inspect.isclass(thing) and not inspect.isfunction(thing.__init__)
            found[f"{prefix}.{name}"] = [] if is_plain_error and issubclass(thing, Exception) else arguments(thing)
            found |= members(f"{prefix}.{name}", thing) if inspect.isclass(thing) else {}
    for name, command in main.commands.items():
        found[f"rifle-cvx {name}"] = [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]
    X, y = table("diabetes")
    X, fixed = X.iloc[:, :4], {"radius": 0.1, "ridge": 0.1}
    regressor, classifier = rc.RobustRegressor(**fixed).fit(X, y), rc.RobustClassifier(**fixed).fit(X, y > 140)
    results = {
        "regressor": regressor,
        "classifier": classifier,
        "imputer": rc.RobustImputer().fit(X),
        "regression ensemble": rc.EnsembleRegressor(members="mixtures").fit(X, y),
        "class ensemble": rc.EnsembleClassifier(members="mixtures").fit(X, y > 140),
        "ridge solution": regressor.solution_,
        "margin solution": classifier.solution_,
        "verification": rc.verify(regressor.problem_, regressor.solution_),
        "solver check": rc.check_solver(rc.solve, problems={"one": regressor.problem_}),
        "pooled": rc.pool("y ~ bmi", rc.multiple_impute(X.assign(y=y), 2)),
        "inference": dx.bootstrap_inference(regressor, X, y, n_boot=20, progress=False),
        "little": dx.little_test(X),
    }
    for name, result in results.items():
        found |= members(f"a {name}", result)
    return found


def table(name):
    """A real table with a column of levels, and a fifth of its cells hidden."""
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True, as_frame=True)
    # Values that tie with a tertile go below it. pd.qcut leaves that to rounding, which differs between versions.
    tertiles = X.iloc[:, -1].quantile([1 / 3, 2 / 3]) + 1e-9
    band = pd.cut(X.iloc[:, -1], [-np.inf, *tertiles, np.inf], labels=["low", "mid", "high"])
    X = X.iloc[:, :8].assign(band=band.astype(str))
    return X.mask(np.random.default_rng(1).random(X.shape) < 0.2), y


FITS = {
    "regressor": ("diabetes", rc.RobustRegressor()),
    "paper's regressor": ("diabetes", rc.RobustRegressor(moments="pairwise", radius=1, ridge=0.1, exact_patterns=True)),
    "quadratic regressor": ("diabetes", rc.RobustRegressor(degree=2, radius=0.1, ridge=0.1, moments="pairwise")),
    "bounded quantile": ("diabetes", rc.RobustRegressor(loss="quantile:0.8", bounds=(0, None), radius=0.3)),
    "classifier": ("breast_cancer", rc.RobustClassifier()),
    "three classes": ("wine", rc.RobustClassifier(l1=0.01, class_weight="balanced")),
    "hinge": ("breast_cancer", rc.RobustClassifier(loss="hinge", radius=0.3, ridge=0.01, tails="asinh")),
    "thresholded regression": ("wine", rc.RobustClassifier(method="regression")),
    "imputer": ("wine", rc.RobustImputer()),
    "paper's imputer": ("diabetes", rc.RobustImputer(moments="pairwise", radius=1.0, ridge=0.1)),
}


def answer(name):
    data, model = FITS[name]
    X, y = table(data)
    model.fit(X, y)
    if isinstance(model, rc.RobustImputer):
        filled = model.transform(X[:12])
        return {"numbers": filled.iloc[:, :-1].to_numpy().ravel().tolist(), "words": [*filled["band"], *model.notes_]}
    scores = model.decision_function(X[:12]) if hasattr(model, "classes_") else model.predict(X[:12])
    numbers = np.concatenate([np.ravel(each) for each in (scores, model.intercept_, model.radius_, model.ridge_)])
    return {"numbers": numbers.tolist(), "words": [model.solution_.status, *model.terms_, *model.notes_]}


def record(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    earlier = json.loads(NAMES.read_text(encoding="utf-8")) if NAMES.exists() else {}
    record(NAMES, earlier | {key: list(dict.fromkeys(earlier.get(key, []) + now)) for key, now in names().items()})
    record(ANSWERS, {name: answer(name) for name in FITS})
