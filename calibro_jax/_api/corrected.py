"""`CorrectedFit`: the face of a fit's correction."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calibro_jax._api.later_runs import later_runs
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, check_whole, warn
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._report.text import describe_corrected
from calibro_jax._results import corrected, tables
from calibro_jax._results.carrying_over import prior_from
from calibro_jax._results.derived import Derived, derive
from calibro_jax._results.diagnostics import unidentified
from calibro_jax._results.naming import per_series
from calibro_jax._results.prediction import Prediction

if TYPE_CHECKING:
    import arviz
    import xarray


class CorrectedFit:
    """The physical parameters: what is left once a term for the confirmed causes is allowed for.

    Use these to learn about the real thing, and the fit's own to run the simulator as it is. They
    are saved and loaded with the fit.

    Example:
        >>> physical = sealed.corrected.summary()[["hdi_low", "hdi_high"]]
    """

    def __init__(self, model: FittedModel) -> None:
        self._fitted, self._model = model, model.corrected

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """As the fit has them."""
        return self._model.priors.names

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters that the fault could imitate, of which little is known beyond their priors."""
        return unidentified(self._fitted)

    @property
    def ess(self) -> float:
        """The effective number of draws."""
        return self._model.posterior.ess

    @property
    def draws(self) -> pd.DataFrame:
        """The draws, (n, P). Use them with `weights`."""
        return tables.draw_table(self._model, self._model.draws)

    @property
    def weights(self) -> np.ndarray:
        """The weight of each of `draws`, (n,). They sum to one."""
        return self._model.posterior.weights

    @property
    def term(self) -> pd.DataFrame | dict[str, pd.DataFrame]:
        """What must be added to the simulator at each step: its ``mean``, and a 95% band ``low`` to ``high``."""
        return self._each(corrected.term_table)

    def summary(self) -> pd.DataFrame:
        """The corrected posterior of each parameter.

        Returns:
            A row per parameter, with the columns of `Fit.summary`.

        Example:
            >>> insulation = sealed.corrected.summary().loc["wall_ins_k", "mean"]
        """
        return tables.summary(self._model)

    def sample(self, count: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        """Equally weighted draws of the parameters.

        Args:
            count: How many. Beyond `ess`, they repeat rather than add information.
            seed: The same seed gives the same draws.

        Returns:
            (count, P).

        Raises:
            InputError: ``count`` is not a positive whole number.

        Example:
            >>> correlations = sealed.corrected.sample(500).corr()
        """
        check_whole("count", count, 1)
        return tables.draw_table(self._model, self._model.sample(count, seed))

    def probabilities(self, name: str) -> pd.Series:
        """The posterior of a discrete parameter.

        Args:
            name: One whose prior is a `Choice`, or a distribution of whole numbers.

        Returns:
            The probability of each option.

        Raises:
            InputError: It is not discrete.

        Example:
            >>> discrete = sealed.corrected.summary().get("probabilities", {})
            >>> chances = [sealed.corrected.probabilities(n) for n, p in discrete.items() if p]
        """
        return tables.probabilities(self._model, name)

    def as_prior(self, names: Sequence[str] | None = None) -> dict[str | tuple[str, ...], object]:
        """This posterior, with its correlations, as the ``priors`` of a fit to other measurements.

        An ensemble takes the parameters that it shares. A prior that is added to the dict replaces
        this one's for that parameter.

        Args:
            names: The parameters to keep. The default is all of the simulator's.

        Returns:
            A dict with one entry, under the tuple of their names.

        Raises:
            InputError: A name is not among them.

        Example:
            >>> priors = sealed.corrected.as_prior() | {"occupants": (0, 4)}
        """
        return prior_from(self._model, names)

    def derive(
        self, function: Callable[[Mapping[str, Any]], Any], *, count: int = 1000
    ) -> Derived | dict[str, Derived]:
        """The corrected posterior of a function of the parameters, which need not be JAX.

        Args:
            function: From one draw, as a dict by name, to a number or a dict of numbers.
            count: How many draws it is called on.

        Returns:
            A `Derived`, or a dict of them.

        Raises:
            InputError: The function gives an array, or a number that is not finite.

        Example:
            >>> resistance = sealed.corrected.derive(lambda p: 0.06 / p["wall_ins_k"])
        """
        return derive(self.sample(count), function)

    def predict(
        self,
        runs: Any = None,
        measured: Measurements | Mapping[str, Measurements] | None = None,
        *,
        boundary: Any = None,
        **running: Any,
    ) -> Prediction | dict[str, Prediction]:
        """Predict the fitted series, or a held-out one, as the simulator plus the missing term.

        In another period the term has the weight that it earned by cross-validation within the record.

        Args:
            runs: The held-out experiment, as for `Fit.predict`.
            measured: Its measurements, to score the prediction by. Their boundary conditions drive
                the term.
            boundary: The new period's boundary conditions, where no measurements carry them.
            **running: As for `Fit.predict`.

        Returns:
            A `Prediction`, or a dict of them. Its table also has the ``term``, which both bands include.

        Raises:
            InputError: As for `Fit.predict`, or the new period lacks a boundary condition.

        Example:
            >>> later = testbox.weather(seed=1)
            >>> prediction = sealed.corrected.predict(testbox.ensemble("M2", later), boundary=later)
        """
        if runs is None:
            if measured is not None or boundary is not None or running:
                raise InputError("To predict another period, pass its runs too.")
            return self._each(partial(corrected.fitted_with_totals, self._fitted))
        runs = later_runs(self._fitted, runs, measured, running)
        found = corrected.predict_held_out(self._fitted, runs, measured, boundary)
        warn(notice for prediction in found.values() for notice in prediction.warnings)
        alone = isinstance(measured, Measurements) or None in found
        return per_series(None if alone else tuple(found), found.values())

    def to_arviz(self) -> "arviz.InferenceData | xarray.DataTree":
        """The corrected posterior in ArviZ's groups. It has no evidence and no ``log_likelihood``.

        Returns:
            An ``InferenceData`` under ArviZ 0.x, or a ``DataTree`` under ArviZ 1.

        Example:
            >>> import arviz
            >>> table = arviz.summary(sealed.corrected.to_arviz())
        """
        from calibro_jax._storage.arviz_export import corrected_groups, in_container

        return in_container(corrected_groups(self._fitted))

    def __repr__(self) -> str:
        return describe_corrected(self._fitted)

    def _repr_html_(self) -> str:
        from calibro_jax._report.notebook import corrected_fragment

        return corrected_fragment(self._fitted)

    def _each(self, function: Callable[..., Any]) -> Any:
        return per_series(
            self._model.keys, (function(*each) for each in corrected.terms_of(self._model))
        )
