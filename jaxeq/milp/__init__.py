"""The game as a MILP in SCIP, the certificate, and the reasons for infeasibility.

This package shares the case and the result types with the JAX solvers and no numerical code, so each
side is a check on the other.
"""

from jaxeq.milp.audit import certify
from jaxeq.milp.certificate import Certificate, Check
from jaxeq.milp.infeasibility import explain_infeasibility
from jaxeq.milp.methods import solve
from jaxeq.milp.options import METHODS

__all__ = ["METHODS", "Certificate", "Check", "certify", "explain_infeasibility", "solve"]
