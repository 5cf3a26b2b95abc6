"""The trainable solver: a network as the prior, a soft projection, and a learned joint."""

from jaxphase.solvers._dynamics.solver import LearnedDynamics

__all__ = ["LearnedDynamics"]
