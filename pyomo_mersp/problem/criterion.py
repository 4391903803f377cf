"""What a block measures, as far as the rest of the package needs to know."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Criterion:
    """Bounds and searches ask for these properties, and never for a criterion's name."""

    name: str
    formula: str
    # What an infinite value means, and what the matrices must be like to allow one.
    unbounded_subset: str = "makes c2[S,S] singular"
    unbounded_matrices: str = "c2 is singular where c1 is not"
    conditional: bool = False  # c2 is c1 given the targets: never larger, and in the same units
    single: bool = False  # c2 is the identity
    # If False, the pair's log-determinants only overestimate `Instance.value`: they give upper
    # bounds, but neither lower bounds nor the value of a subset.
    exact: bool = True
    paired: bool = True  # if False, there is no matrix pair, and `Instance.value` is concave in x
    member: str = "entropy"  # the block's Expression

    @property
    def unrelated(self) -> bool:
        """Whether nothing ties c2 to c1, so that each has units and a null space of its own."""
        return not (self.conditional or self.single)


CRITERIA = {
    criterion.name: criterion
    for criterion in (
        Criterion(
            "MERSP",
            "ldet B[S,S] - ldet B_T[S,S], twice the mutual information in nats",
            "determines a target exactly",
            "the candidates together determine a combination of the targets exactly, as happens "
            "with fewer observations than sites",
            conditional=True,
        ),
        Criterion("MEDP", "ldet C1[S,S] - ldet C2[S,S]"),
        Criterion("MESP", "ldet C[S,S]", single=True),
        Criterion(
            "TargetVariance",
            "the weighted mean of the targets' variances, given the chosen sites",
            conditional=True,
            exact=False,
            member="variance",
        ),
    )
}
