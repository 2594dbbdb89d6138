"""The ensembles' arguments and their validation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.checks import check_choice
from rifle_cvx._utils.seeds import Seed
from rifle_cvx.estimators.ensemble.stack import LEARNERS


@dataclass(kw_only=True, eq=False, repr=False)
class EnsembleParameters:
    """The arguments of `EnsembleRegressor` and `EnsembleClassifier`, which document them."""

    members: str | Sequence[str] = "all"
    random_state: Seed = 0

    def _check_parameters(self) -> None:
        """Raise if an argument is invalid."""
        if not isinstance(self.members, str | Sequence | np.ndarray):
            raise ValueError(f"members must be 'all' or a list of names; got {self.members!r}")
        for name in self._requested_members():
            check_choice("members", name, ("all", *LEARNERS))

    def _requested_members(self) -> list[str]:
        return [self.members] if isinstance(self.members, str) else list(self.members)

    def _member_names(self) -> list[str]:
        """Return the members to fit. The linear one is always there, and comes first."""
        requested = self._requested_members()
        return [name for name in LEARNERS if name == "linear" or name in requested or "all" in requested]
