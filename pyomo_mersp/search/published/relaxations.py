"""The hNLP function of each subproblem of the published algorithm."""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.bounds.hnlp.form import Form
from pyomo_mersp.bounds.hnlp.options import HnlpOptions
from pyomo_mersp.bounds.hnlp.relaxation import forms, relax
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Ints, submatrix
from pyomo_mersp.problem.conditioning import assess
from pyomo_mersp.problem.smooth import Smooth, Term
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.settings import HnlpSettings
from pyomo_mersp.search.single_block.model import SingleBlock


class NodeFunction(NamedTuple):
    """At every binary x of the node, the entropy is at most term + margin."""

    term: Term
    margin: float
    psi: float


class NodeRelaxations:
    """Strategy C keeps the root's matrices and parameters. Strategy R reduces the matrices by
    the fixed variables, and chooses the parameters afresh."""

    def __init__(self, block: SingleBlock, settings: HnlpSettings) -> None:
        self.instance, self.settings = block.instance, settings
        self.usable = np.flatnonzero(np.frombuffer(block.state, dtype=np.int8) != OUT)
        self.conditioning = assess(self.instance, self.usable)
        self._roots: dict[int, Form] = {}
        self._constrained: dict[int, Smooth] = {}

    def at(self, state: Ints, size: int, should_stop: Stop) -> NodeFunction:
        root = self._root(size, should_stop)
        psi = root.psi_star if self.settings.psi else min(1.0, root.psi_star)
        if self.settings.subproblems == "C":
            columns = self.usable
            function = self._constrained.get(size) or self._function(root, size, psi, should_stop)
            self._constrained[size] = function
        else:
            local = state[self.usable]
            columns = self.usable[local == FREE]
            taken = np.flatnonzero(local == (OUT if root.complement else IN))
            form = root.reduced(np.flatnonzero(local == FREE), taken)
            psi = form.psi_star if self.settings.psi else min(psi, form.psi_star)
            function = self._function(form, size - int((local == IN).sum()), psi, should_stop)
        return NodeFunction(Term(function, columns), self.conditioning.margin, psi)

    def _root(self, size: int, should_stop: Stop) -> Form:
        """As in the paper, the complementary form for a regular MERSP. Else the stronger one."""
        if size not in self._roots:
            c1, c2 = (submatrix(c, self.usable) for c in (self.instance.c1, self.instance.c2))
            candidates = forms(c1, c2, self.conditioning, None)
            if self.conditioning.regime == "singular":
                self._roots[size] = candidates[0].definite()
            elif self.instance.criterion.conditional:
                self._roots[size] = candidates[0]
            else:
                trials = [relax(form, size, HnlpOptions(), should_stop) for form in candidates]
                self._roots[size] = min(trials, key=lambda trial: trial.bound.value).pair.form
        return self._roots[size]

    def _function(self, form: Form, size: int, psi: float, should_stop: Stop) -> Smooth:
        options = HnlpOptions(self.settings.strategy, psi, self.settings.phi)
        return relax(form, size, options, should_stop).function
