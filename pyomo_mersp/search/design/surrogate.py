"""The compiled search as a part of the mixed one.

At an LP's multipliers, the objective is at most a constant, plus a weighted sum of the designs'
criteria, plus a linear term in x. The kernel searches that *surrogate* under the rows on x alone,
and each point that it cannot rule out is completed.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mersp.numerics.duality import Lagrangian, largest
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.design import DesignInstance
from pyomo_mersp.search.design.explorer import DesignExplorer
from pyomo_mersp.search.design.model import CountModel, Part, binding_rows
from pyomo_mersp.search.design.ranges import Box
from pyomo_mersp.search.explorer import Link
from pyomo_mersp.search.general.completion import Completer
from pyomo_mersp.search.general.master import Master
from pyomo_mersp.search.rest.lp import LinearResult

MOST_PARAMETERS = 200  # of the parts together, unless there is only one


class Surrogate(DesignExplorer):
    """Its variables are the sites. Designs beyond its parts are left to the LP's planes."""

    most_hits = 12  # more show that the multipliers are out of date

    def __init__(
        self, master: Master, completer: Completer, designs: dict[int, DesignInstance]
    ) -> None:
        model, sites = master.model, master.sites
        self._master, self._completer, first = master, completer, next(iter(designs.values()))
        alike = [k for k, design in designs.items() if design.criterion == first.criterion]
        alike = alike[: max(MOST_PARAMETERS // max(designs[k].order for k in alike), 1)]
        self._columns = model.entropies[alike]

        others = master.is_open.copy()
        others[master.switches] = others[model.entropies] = True
        self._is_own = abs(model.rows.matrix) @ (1.0 * others) == 0
        own, positions = model.rows.subset(self._is_own), master.position_of[:sites]
        terms = sparse.csr_array(sparse.vstack([own.matrix, -own.matrix]) @ master.projection)
        limits = np.append(own.upper, -own.lower) - terms[:, [-1]].toarray().ravel()
        lower, upper = (end[model.choices[positions]] for end in (model.lower, model.upper))
        blocks = model.program.selections
        sizes = 0, sum(block.max_size for block in blocks)
        if len(model.families) == 1:
            sizes = max(b.min_size for b in blocks), min(b.max_size for b in blocks)
        rows, limits = binding_rows(terms[:, :sites], limits, lower, upper, sites, sizes)
        parts = tuple(Part(designs[k], model.block_sites[k]) for k in alike)
        shares, slopes = np.ones(len(parts)), np.ones(sites)
        super().__init__(
            CountModel(parts, sites, positions, lower, upper, sizes, rows, limits, shares, slopes)
        )

    def priced(self, result: LinearResult, box: Box) -> CountModel | None:
        """The surrogate within this box; None if it says nothing on the designs."""
        master, model = self._master, self._master.model
        if result.point is None or result.multipliers is None or self._whitened is None:
            return None
        summed = Lagrangian.of(model.rows, result.multipliers * ~self._is_own, model.objective)
        for multiplier, plane in result.planes:
            is_on_x = not model.is_rest[plane.columns].any()
            if not (is_on_x and plane.columns[-1] in self._columns and plane.coefficients[-1] > 0):
                summed.add(multiplier, *plane)
        reduced = summed.slopes(model.lower, model.upper, model.integer)
        weights = reduced[self._columns].clip(min=0)
        slopes = np.bincount(model.site_of, reduced[model.choices], master.sites)
        reduced[self._columns] -= weights
        reduced[model.choices] = 0
        constant, weight = summed.constant + largest(reduced, *box), float(weights.max())
        if not (weight > 0 and constant < math.inf):
            return None
        aim = {"shares": weights / weight, "slopes": slopes / weight}
        return replace(
            self._model, weight=weight, constant=constant + model.program.constant, **aim
        )

    def aim(self, model: CountModel) -> None:
        self._space.aim(model)
        self._model = model

    def _offer(self, v: Floats, link: Link) -> None:
        self._completer.complete(v.astype(np.int64), link, quick=True)

    def _settle(self, v: Floats, link: Link) -> None:
        self._completer.complete(v.astype(np.int64), link)
