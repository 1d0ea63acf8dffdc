"""Which oracle `oracle=None` stands for."""

from jonc import checks
from jonc.oracles.exact import ExactOracle
from jonc.oracles.newton import NewtonOracle
from jonc.oracles.oracle import Oracle
from jonc.oracles.projected_gradient import ProjectedGradient
from jonc.problem.sets import Ball, Box, ConvexSet


def choose_oracle(oracle: Oracle | None, offsets: ConvexSet, *, quadratic: bool) -> Oracle:
    """The user's oracle, or else the fastest that suits the cost and the set."""
    if oracle is not None:
        checks.require_type("oracle", oracle, Oracle, "an oracle, such as jonc.ProjectedGradient()")
        return oracle
    if not isinstance(offsets, Box | Ball):
        return ProjectedGradient()
    return ExactOracle() if quadratic else NewtonOracle()
