"""The trainable solver: a network as the prior, a soft projection, and a joint for each frequency."""

from jaxphase.solvers._dynamics.solver import LearnedDynamics

__all__ = ["LearnedDynamics"]
