"""What choose_network returns."""

import pickle
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mersp.data.observations import readings_frame
from pyomo_mersp.data.prediction import LinearPredictor, predictor_of
from pyomo_mersp.data.readers.open.formats import is_frame
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.network.answers import Answer
from pyomo_mersp.network.commentary import PythonCommentary, in_python
from pyomo_mersp.network.network_map import check_mappable, draw_map, map_size
from pyomo_mersp.network.report import as_html, as_text, network_report
from pyomo_mersp.network.rules import Rules
from pyomo_mersp.network.sources import is_numeric, read_table, reading_options
from pyomo_mersp.network.study import Study
from pyomo_mersp.plots.canvas import axes_for
from pyomo_mersp.problem.labels import listed


class ChosenNetwork:
    """A network, and its explanation.

    `answer` holds what `pyomo-mersp solve --json` prints, and each of its fields is an attribute:
    `selected` (None without a network), `status`, `bound`, `gap`, `entropy`, `error`, `cost`,
    `pool`, `validation`, `notes` and so on. `model` is the Pyomo model, with the solution loaded,
    and `results` what the solver returned.
    """

    def __init__(
        self, answer: Answer, model: Any, results: Any, study: Study, rules: Rules
    ) -> None:
        self.answer, self.model, self.results = answer, model, results
        self._study, self._reading = replace(study, readings=None), reading_options(rules)

    def __getattr__(self, name: str) -> Any:
        fields = vars(self).get("answer", {})
        return fields[name] if name in fields else object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return list({*super().__dir__(), *self.answer})

    def __repr__(self) -> str:
        return as_text(network_report(self.answer, in_python))

    def _repr_html_(self) -> str:
        return as_html(network_report(self.answer, in_python))

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.model)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            warnings.warn(f"The network is stored without its model: {error}", stacklevel=2)
            return {**vars(self), "model": None}
        return vars(self)

    @property
    def sites(self) -> Any:
        """A DataFrame of the chosen sites, each the one that adds most to those above it."""
        return self._frame("sites", "id name group cost gain loss_if_removed")

    @property
    def targets(self) -> Any:
        """A DataFrame of the targets, with their standard deviations before and after."""
        return self._frame("targets", "id name coordinates sd_before sd_after")

    def predict(self, readings: Any) -> Any:
        """A DataFrame of the targets (for `mesp`, of all stations) from the chosen sites'
        `readings`, which take the forms of choose_network's data and may have gaps. A network from
        a matrix or from `matern` knows no means, and works on departures from them."""
        with (log := PythonCommentary()).speaking():
            return self._predictor.predict(self._table(readings, log))

    def score(self, readings: Any) -> float:
        """The root mean square error of `predict`, over the targets' values in `readings`. Their
        weights apply."""
        with (log := PythonCommentary()).speaking():
            table = self._table(readings, log)
        predicted, weights = self._predictor.predict(table), self._study.weights
        squares = (predicted - table.reindex(columns=predicted.columns)).to_numpy() ** 2
        shares = ~np.isnan(squares) * (1.0 if weights is None else weights)
        if not shares.any():
            wanted = listed(list(predicted.columns))
            raise InputError(f"A score needs readings at some of the targets: {wanted}. Add them.")
        return float(np.sqrt(np.nansum(shares * squares) / shares.sum()))

    def plot(self, ax: Any = None) -> Any:
        """Draw the map on the matplotlib Axes `ax`, or on a new figure, and return the Axes."""
        with (log := PythonCommentary()).speaking():
            check_mappable(self._study, log)
        return draw_map(axes_for(ax, map_size(self._study)), self._study, self.answer)

    def _frame(self, field: str, columns: str) -> Any:
        pandas, rows = require("pandas", "data", f"A network's {field}"), self.answer[field]
        return pandas.DataFrame(rows, columns=None if rows else columns.split())

    def _table(self, readings: Any, log: PythonCommentary) -> Any:
        """A table of numbers under the sites' own labels is taken as it is, with its index."""
        sites = self._predictor.weights.columns
        is_ready = is_frame(readings) and is_numeric(readings)
        if is_ready and all(x in readings for x in sites) and "missing" not in self._reading:
            return readings_frame(readings)
        return readings_frame(read_table(readings, {**self._reading, "kind": "observations"}, log))

    @cached_property
    def _predictor(self) -> LinearPredictor:
        if self.selected is None:
            raise InputError(f"There is no network to predict from. {self.message}")
        study, labels = self._study, tuple(self._study.roles.labels)
        chosen, wanted = map(study.positions, (self.selected, study.roles.targets or labels))
        return predictor_of(study.covariance, labels, chosen, wanted, study.baseline)
